export PATH := $(CURDIR)/.venv/bin:$(PATH)
RUN := .venv/bin/python

.PHONY: install demo test lint test-serial test-mpi test-complex test-package test-docker bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt scripts/install.sh
	PATH="$${PATH#*:}" scripts/install.sh
	@touch $@

.venv-complex/installed: pyproject.toml constraints.txt scripts/install.sh
	PATH="$${PATH#*:}" scripts/install.sh complex
	@touch $@

demo: install
	$(RUN) demos/demo_paper_tables.py

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

test: lint test-serial

test-serial: install
	$(RUN) -m pytest -q -n 2
