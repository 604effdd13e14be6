export PATH := $(CURDIR)/.venv/bin:$(PATH)
RUN := .venv/bin/python

# pytest ends a test that hangs; this also ends a run whose ranks hang outside of one.
LIMIT := $(if $(shell command -v timeout),timeout -k 10 900)
PYTEST := -m pytest -q -p no:cacheprovider
QUICK := $(PYTEST) -p tests.quick_forms
# Neighbouring tests share forms and fixtures, so they go to the same worker.
WORKERS := -n 2 --dist worksteal
# `make test REPEATS=` repeats every case of a test on several ranks.
REPEATS := --few-repeats
# Without bytecode, each process would compile the package and the tests again.
unexport PYTHONDONTWRITEBYTECODE
# What differs most in a complex build. `make validate` runs all tests there.
COMPLEX := -k "complex or taylor or bloch_waves or (test_pairs and (grating or voltage-1)) or test_observers"
KERNELS := analysis.c batch.c $(foreach k,0 1,"frontal.c -DCOMPLEX=$k -DWIDE_BLAS=$k") \
    $(foreach k,1 4,$(foreach s,0 1,"sweeps.c -DLANES=$k -DSINGLE=$s")) \
    $(foreach k,0 1,"cells.c -DNODES=4 -DPOINTS=$(if $(filter 1,$k),4,5) -DCOMPONENTS=3 -DCOLLOCATED=$k -DSINGLE=$k")

.PHONY: install demo docs gallery test lint test-examples test-serial test-mpi test-complex \
	test-package test-docker test-slow test-paraview test-sanitiser validate bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt scripts/install.sh
	scripts/install.sh
	@touch $@

.venv-complex/installed: pyproject.toml constraints.txt scripts/install.sh
	scripts/install.sh complex
	@touch $@

demo: install
	$(RUN) demos/demo_paper_tables.py

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	for variant in $(KERNELS); do \
	    for target in "" -march=native; do \
	        $(CC) -std=c11 -Wall -Wextra -Werror -O3 $$target -c -o /dev/null \
	            stwave_dolfinx/linalg/kernels/$$variant || exit; done; done
	$(RUN) -c 'from importlinter.cli import lint_imports; raise SystemExit(lint_imports())'

# The site goes to build/html.
docs: install
	$(RUN) -m sphinx -W --keep-going -E -q docs build/html

gallery: install
	$(RUN) scripts/gallery.py

test: install
	$(MAKE) -j 2 .venv-complex/installed lint test-package docs test-examples
	$(MAKE) test-serial test-mpi test-complex

test-examples test-serial test-slow test-mpi test-complex bench: export OMP_NUM_THREADS := 1
test-examples test-serial test-slow test-mpi test-complex bench: export OPENBLAS_NUM_THREADS := 1
# Open MPI starts neither more ranks than cores nor any as root unless it is told to.
test-serial test-slow test-mpi: export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
test-serial test-slow test-mpi: export OMPI_MCA_rmaps_base_oversubscribe := 1
test-serial test-slow test-mpi: export OMPI_ALLOW_RUN_AS_ROOT := 1
test-serial test-slow test-mpi: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
# Ranks may share a core, so one of MPICH that waits is told to sleep.
test-serial test-slow test-mpi test-complex: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1

test-examples: install
	$(LIMIT) $(RUN) $(PYTEST) --doctest-modules stwave_dolfinx

test-serial: install
	$(LIMIT) $(RUN) $(QUICK) $(WORKERS) -m "not slow"

test-slow: install
	$(LIMIT) $(RUN) $(PYTEST) $(WORKERS) -m slow
	$(LIMIT) env mpiexec -n 2 $(RUN) $(PYTEST) -m "slow and (ranks or two_ranks)"

test-mpi: install
	$(LIMIT) env mpiexec -n 2 $(RUN) $(QUICK) $(REPEATS) \
	    -m "(ranks or two_ranks) and not (accuracy or slow)"
	$(LIMIT) env mpiexec -n 3 $(RUN) $(QUICK) $(REPEATS) \
	    tests/core tests/drivers/test_agreement.py tests/linalg/test_interleaved.py -k ranks

test-complex: .venv-complex/installed
	@if [ -x .venv-complex/bin/python ]; then set -x; \
	    $(LIMIT) .venv-complex/bin/python $(QUICK) $(WORKERS) -m "not (accuracy or slow)" $(COMPLEX) && \
	    $(LIMIT) .venv-complex/bin/mpiexec -n 2 .venv-complex/bin/python $(QUICK) $(REPEATS) \
	        -k complex; \
	else echo "Skipped: the complex wheel needs Linux on x86-64, glibc 2.34 and Python 3.12."; fi

test-package: install
	scripts/test_package.sh

test-docker:
	scripts/test_docker.sh

test-paraview: install
	scripts/test_paraview.sh

# The cache of kernels knows CFLAGS, so these do not replace the usual ones.
test-sanitiser: install
	CFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all" ASAN_OPTIONS=detect_leaks=0 \
	    LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	    $(RUN) $(PYTEST) tests/linalg/test_dissection.py tests/linalg/test_interleaved.py \
	    tests/spatial/test_cell_tensors.py tests/linalg/test_matrix_free.py::test_results_on_any_ranks \
	    tests/drivers/test_survey.py::test_batches_through_the_kernels_equal_single_solves

validate: test-slow .venv-complex/installed
	$(MAKE) test-mpi test-complex REPEATS=
	$(RUN) $(PYTEST) -s --full-size tests/test_reference_*.py tests/test_media.py
	mpiexec -n 2 $(RUN) $(PYTEST) --full-size tests/drivers/test_resources.py -k leak
	[ ! -x .venv-complex/bin/python ] || .venv-complex/bin/python $(PYTEST) -n 2 -m "not accuracy" \
	    tests/problem tests/loads tests/linalg/test_interleaved.py \
	    tests/drivers/test_survey.py::test_batches_through_the_kernels_equal_single_solves tests/linalg/test_options_and_failures.py \
	    tests/results tests/scheme tests/drivers/test_agreement.py tests/drivers/test_gradient.py \
	    tests/drivers/test_static.py tests/drivers/test_error_in_space.py tests/test_main.py tests/test_pairs.py

bench: install
	$(RUN) -m benchmarks $(BENCH_FLAGS)
