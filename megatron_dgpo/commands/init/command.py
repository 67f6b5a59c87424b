"""Write a recipe and its Slurm scripts into a folder. Without arguments, list the recipes."""

import argparse
from pathlib import Path

from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", nargs="?", metavar="RECIPE", help="a name from the list, such as dgpo_32b")
    parser.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help="it is created if it does not exist")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.init.recipes import find_recipe, recipes

    if not args.recipe:
        found = recipes()
        print(*(f"{name:<{max(map(len, found))}}  {one.summary}" for name, one in found.items()), sep="\n")
        print("\nTo write one into a folder: dgpo init RECIPE FOLDER")
        return 0
    recipe = find_recipe(args.recipe)
    if not args.folder:
        raise DgpoError(f"name the folder too, as in: dgpo init {args.recipe} my-run")
    recipe.write(args.folder.expanduser())
    print(f"Wrote {recipe.name} to {args.folder}. From that folder:", *recipe.next_steps(), sep="\n  ")
    return 0
