"""What local ranks share with the process that they are forked from."""

import gc

from support.ranks import on_ranks


def _visited_by_a_collection(world):
    from megatron_dgpo.training.trainer import Trainer

    own = []
    visited = {id(one) for one in gc.get_objects()}
    return {"preloaded": id(Trainer) in visited, "own": id(own) in visited, "enabled": gc.isenabled()}


def test_a_collection_visits_a_ranks_own_objects_and_leaves_the_shared_imports_alone():
    assert on_ranks(1, _visited_by_a_collection) == [{"preloaded": False, "own": True, "enabled": True}]
