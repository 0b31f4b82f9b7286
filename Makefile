PYTHON ?= python3

.PHONY: demo test lint docs

demo: .venv/examples.installed
	.venv/bin/python examples/nhefs.py

test: .venv/dev.installed
	.venv/bin/python -m pytest -n 2 --dist worksteal -q

lint: .venv/dev.installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/docs.installed
	rm -rf docs/_build docs/generated
	.venv/bin/python -m sphinx -W --keep-going -q docs docs/_build
	@echo "The manual is at docs/_build/index.html"

.venv/%.installed: pyproject.toml
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
