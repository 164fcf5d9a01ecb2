"""`python -m ppl_doubletree`."""

from ppl_doubletree.cli.main import main

if __name__ == "__main__":
    main()
