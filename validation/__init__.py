"""The studies and benchmarks behind the figures in the docs. Run each as `python -m validation.NAME`."""
