PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt --editable
PROTOC := $(BIN)/python -m grpc_tools.protoc -Iproto --plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy
STUBS_TO ?= .
# Once, and not by each worker and agent.
KERNELS := $(BIN)/python -c 'from site_agent.search import compiling; compiling.wait()'
# The tests start hundreds of processes, and without saved bytecode each compiles its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint stubs bench soak

demo: $(VENV)/has-private
	$(BIN)/coordinator demo

test: $(VENV)/has-test
	@$(KERNELS)
	$(BIN)/pytest -n 4 --dist loadfile -m 'not slow'

test-slow: $(VENV)/has-dev
	@$(KERNELS)
	$(BIN)/pytest -n 4 --dist loadfile -m 'slow and not soak'

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# promised.binpb is the wire format so far. It moves on only through changes that break nothing.
stubs: $(VENV)/has-dev
	$(BIN)/buf breaking proto --against proto/promised.binpb
	$(BIN)/buf build proto --exclude-source-info --output $(STUBS_TO)/proto/promised.binpb
	$(PROTOC) --python_out=$(STUBS_TO) --mypy_out=quiet:$(STUBS_TO) proto/fedknn/v1/*.proto

bench: $(VENV)/has-dev
	for name in search codes loading batches totals links federated memory tuning paper privacy shared_noise synopsis synopsis_draws adjusting groups membership cluster web; do $(BIN)/python -m benchmarks.$$name || exit; done

soak: $(VENV)/has-dev
	$(BIN)/pytest -n 2 -m soak
	for name in faults failover interruptions load fuzz; do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fedknn needs Python 3.11 or later. Set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@
