"""`python -m cbp_bayes` is the `cbp-bayes` command."""

from cbp_bayes.cli.app import main

if __name__ == "__main__":
    main()
