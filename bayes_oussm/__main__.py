"""``python -m bayes_oussm``: the same as ``bayes-oussm``."""

from bayes_oussm.cli import main

if __name__ == "__main__":
    main()
