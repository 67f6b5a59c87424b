# Every target makes the environment that it needs. PYTHON is the interpreter for .venv.
PYTHON ?= python3
PYTHON312 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.12*/bin/python) python3.12)
# The package works beside torch 2.11 and later. The environments here get the version that CI tests.
TORCH = 'torch~=2.13.0'

# The test-only environments leave byte-compiling to the first import, which saves minutes if the result is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test test-heavy test-long test-vllm test-slurm test-py312 test-te test-scale test-gpu lint
.PHONY: test-rehearsal rehearse-device rehearse-torch rehearse-te rehearse-runner rehearse-checks
.PHONY: test-torch-versions long-repeats long-py312
.PHONY: bench bench-sft bench-cluster bench-sampling bench-grading study study-pretrained wheels

demo: .venv/installed  ## Train a tiny Qwen2 at TP2 x PP2 and write a report
	.venv/bin/dgpo demo

# Each suite leaves its slow repeats to test-long, which sets this to `long`.
PART ?= not long
# Many tests wait for a timeout, so three processes keep two cores busy.
IN_PARALLEL = --numprocesses=3 --dist=loadfile

help:  ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "make %-17s %s\n", $$1, $$2}' Makefile

test: .venv/installed  ## The main suite; needs no GPU and no download
	.venv/bin/pytest -q $(IN_PARALLEL)

test-heavy: .venv/installed .venv-rewards/installed  ## Whole commands, tests of many runs, real data, kills, the browser, installs
	.venv/bin/pip install -q --no-compile playwright wandb
	.venv/bin/pytest -q -m "heavy and $(PART)"

test-long:  ## Pretrained models from the hub, the slow repeats of every suite, and test-torch-versions; not in CI
	$(MAKE) --keep-going long-repeats long-py312 test-te rehearse-device rehearse-runner test-torch-versions PART=long

long-py312: .venv-py312/installed
	.venv-py312/bin/pytest -q -m "long and not te" tests/models/mcore
	.venv-py312/bin/pytest -q -m "" $(REPEATED_IN_MCORE) $(BESIDE_MCORE) -k "not activation_estimate and not bit_exact"

long-repeats: .venv-vllm/installed
	.venv-vllm/bin/pip install -q --no-compile datasets ipykernel nbclient
	.venv-vllm/bin/pytest -q -m "long and not device and not runner and not te"

# This runs a part of tools/check_gpu.sh on CPUs: $(call CHECK_GPU,ENVIRONMENT,PART)
CHECK_GPU = PATH="$(CURDIR)/$(1)/bin:$$PATH" tools/check_gpu.sh $(2) runs/check-$(1:.venv-%=%) --cpu

# Python 3.11 has an older megatron-core, which a new torch is more likely to break.
NEWEST = .venv-newest/installed .venv-newest-py311/installed
test-torch-versions: .venv-oldest/installed $(NEWEST) wheels  ## The oldest torch and the newest; not in CI
	$(call CHECK_GPU,.venv-bare,tests)
	$(call CHECK_GPU,.venv-bare,speed)
	for venv in $(dir $(NEWEST)); do $${venv}bin/pip install -q --no-compile --upgrade torch || exit; done
	.venv-newest-py311/bin/pytest -q $(IN_PARALLEL)
	$(call CHECK_GPU,.venv-newest,tests)
	set -e; for venv in .venv-oldest .venv-newest; do \
		$$venv/bin/python -c 'import torch; print("torch", torch.__version__)'; \
		$$venv/bin/pytest -q $(IN_PARALLEL); \
		TRITON_INTERPRET=1 $$venv/bin/pytest -q -m triton; \
		$(MAKE) rehearse-torch REHEARSED=$$venv PART="not long"; \
	done

test-vllm: .venv-vllm/installed  ## Real vLLM on CPUs
	.venv-vllm/bin/pytest -q -m "vllm and $(PART)"

test-slurm: .venv-vllm/installed  ## The job scripts on a two-node Slurm; needs root
	.venv-vllm/bin/pytest -q -m "slurm and $(PART)"

# Python 3.12 gets another megatron-core, so the tests that touch Megatron run there too.
REPEATED_IN_MCORE = tests/models/mcore/test_experts.py tests/models/mcore/test_long_contexts.py
BESIDE_MCORE = tests/training/planning tests/training/test_resume.py tests/models/files/test_convert.py
test-py312: .venv-py312/installed  ## The engine on Python 3.12 and megatron-core 0.21, and the Triton kernels
	.venv-py312/bin/pytest -q tests/models/mcore $(addprefix --ignore=,$(REPEATED_IN_MCORE)) $(BESIDE_MCORE) \
		-k "mcore or planned_bytes or two_and_two or another_layout or megatrons_own or converted_folders"
	TRITON_INTERPRET=1 .venv-py312/bin/pytest -q -m triton

# The ranks' fork server finds modules only through PYTHONPATH.
test-te: .venv-te/installed  ## Parity, resume and refresh through Transformer Engine's Python, on CPUs
	PYTHONPATH="$(CURDIR)/.venv-te:$(CURDIR)/tests:$(CURDIR)" .venv-py312/bin/pytest -q -m "te and $(PART)" tests/models/mcore/te_suite

test-rehearsal: rehearse-device rehearse-runner rehearse-checks  ## Every recipe on a pretended GPU and on vLLM's V2 runner; the GPU checks

# The recipes' `layer_spec: auto` takes the torch-native layers first, and then Transformer Engine's.
REHEARSED = .venv-py312
ON_THE_DEVICE = DGPO_PRETEND_CUDA=8 $(REHEARSED)/bin/pytest -q -m "device and $(PART)" tests/rehearsal
rehearse-device: rehearse-torch rehearse-te

rehearse-torch: $(REHEARSED)/installed
	PYTHONPATH="$(CURDIR)/tests:$(CURDIR)" $(ON_THE_DEVICE)

rehearse-te: .venv-te-cuda/installed
	PYTHONPATH="$(CURDIR)/.venv-te-cuda:$(CURDIR)/tests:$(CURDIR)" $(ON_THE_DEVICE)

rehearse-runner: .venv-triton/installed
	PYTHONPATH="$(CURDIR)/.venv-triton:$(CURDIR)/tests/support/v2_runner:$(CURDIR)/tests:$(CURDIR)" \
		.venv-vllm/bin/pytest -q -m "runner and $(PART)" tests/rehearsal

# This keeps tools/check_gpu.sh working. test-torch-versions runs the tests and the benchmarks that are left out here.
rehearse-checks: .venv-py312/installed
	PYTHONPATH="$(CURDIR)/tests:$(CURDIR)" DGPO_PRETEND_CUDA=1 DGPO_SHARE_GPUS=1 \
		.venv-py312/bin/pytest -q -m gpu $(patsubst %,tests/gpu/test_%.py,device gradients jobs) \
		-k "not bfloat16 and not combined and not demo_task and not doctor"
	$(call CHECK_GPU,.venv-py312,speed) generation one-node

test-scale: .venv/installed  ## The 32B recipe's layout on 128 real ranks; not in CI
	.venv/bin/pytest -q -m scale

test-gpu: .venv/installed  ## The tests of tools/check_gpu.sh, in .venv; needs one GPU
	PATH="$(CURDIR)/.venv/bin:$$PATH" tools/check_gpu.sh tests runs/check-gpu

# The wheels suit this Python's version, which should be that of the machine with the GPU.
WHEELS_PYTHON ?= $(PYTHON312)
wheels:  ## What tools/check_gpu.sh needs on a machine that has torch and transformers, but no network
	PYTHONPATH=tools $(WHEELS_PYTHON) -m gpu_check.wheels

lint: .venv/installed  ## ruff, mypy, and the order of the folders
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-logo

# REPEATS=1 gives a quicker look.
REPEATS ?= 3
bench: .venv-peers/installed  ## The head, an update and a step, beside other trainers
	.venv-peers/bin/python benchmarks/planning.py
	.venv-peers/bin/python benchmarks/head.py --repeats $(REPEATS)
	.venv-peers/bin/python benchmarks/head.py --repeats $(REPEATS) --width 3584 --variants tiled products
	.venv-peers/bin/python benchmarks/head.py --repeats $(REPEATS) --variants tiled --tokens 2048 20480
	.venv-peers/bin/python benchmarks/update.py
	.venv-peers/bin/python benchmarks/step.py

bench-sft: .venv-peers/installed  ## Distillation's head beside Liger's, distillation beside RL, and SFT beside TRL's
	.venv-peers/bin/python benchmarks/head.py --repeats $(REPEATS) --variants distill distill-autograd distill-dense distill-liger
	.venv-peers/bin/python benchmarks/distillation.py
	.venv-peers/bin/python benchmarks/sft_parity.py

bench-cluster: .venv/installed  ## A cluster step, modelled
	.venv/bin/python benchmarks/cluster.py

bench-sampling: .venv-vllm/installed  ## Dynamic sampling on real vLLM, beside its limit
	.venv-vllm/bin/python benchmarks/sampling.py

bench-grading: .venv/installed  ## The grader beside math-verify
	.venv/bin/python benchmarks/grading.py

study: .venv/installed  ## The study of token credit, and the stability experiment
	.venv/bin/python benchmarks/stability.py
	.venv/bin/python benchmarks/study.py

study-pretrained: .venv/installed  ## The study of token credit on SmolLM2, from the hub; it can be resumed
	.venv/bin/python benchmarks/pretrained_study.py

.venv-vllm/installed: pyproject.toml tests/support/install_vllm_cpu.py
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python tests/support/install_vllm_cpu.py $(TORCH)
	touch $@

# These are not environments, but more folders for the path of .venv-py312 and of .venv-vllm.
.venv-te-cuda/installed: TE_FLAGS = --cuda
.venv-te/installed .venv-te-cuda/installed: .venv-py312/installed tests/support/te/install.py
	PYTHONPATH=tests .venv-py312/bin/python -m support.te.install $(@D) $(TE_FLAGS)
	touch $@

.venv-triton/installed: .venv-vllm/installed
	.venv-vllm/bin/pip install -q --no-compile --no-deps --upgrade --target $(@D) triton==3.7.1
	touch $@

# Not an environment, but a folder with verl, TRL and what their reward functions import.
FOR_VERL = ray==2.61.0 tensordict==0.15.7 omegaconf==2.4.0 pandas==3.1.2 cloudpickle orjson pyvers msgpack codetiming
FOR_VERL += requests urllib3 charset-normalizer certifi python-dateutil six pytz
.venv-rewards/installed: .venv/installed
	.venv/bin/pip install -q --no-compile --no-deps --upgrade --target $(@D) verl==0.9.1 trl==1.20.0 $(FOR_VERL)
	touch $@

.venv-peers/installed: pyproject.toml
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q --no-compile -e . $(TORCH) trl==1.21.0 peft triton
	$(@D)/bin/pip install -q --no-compile --no-deps liger-kernel==0.8.7 verl==0.9.1
	touch $@

# This is a machine that has only torch and transformers. The next one installs the package beside that torch.
.venv-bare/installed:
	test -x $(@D)/bin/python || $(PYTHON312) -m venv $(@D)
	$(@D)/bin/pip install -q --no-compile torch==2.11.0 transformers==5.17.0 huggingface-hub==1.33.0 numpy==2.5.2
	touch $@

.venv-oldest/installed: .venv-bare/installed pyproject.toml
	test -x $(@D)/bin/python || $(PYTHON312) -m venv $(@D)
	echo "$(CURDIR)/.venv-bare/lib/python3.12/site-packages" >$(@D)/lib/python3.12/site-packages/borrowed.pth
	$(@D)/bin/pip install -q --no-compile -e '.[dev]'
	$(@D)/bin/python -c 'import torch; assert torch.__version__.startswith("2.11."), "pip has replaced torch"'
	touch $@

$(NEWEST): TORCH = torch
.venv-py312/installed $(NEWEST): PIP_FLAGS = --no-compile
.venv-py312/installed .venv-newest/installed: override PYTHON = $(PYTHON312)
.venv/installed .venv-py312/installed $(NEWEST): pyproject.toml
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q $(PIP_FLAGS) -e '.[dev]' $(TORCH)
	touch $@
