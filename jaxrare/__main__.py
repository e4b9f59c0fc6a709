"""``python -m jaxrare``."""

from jaxrare.cli import main

if __name__ == "__main__":
    main(prog_name="jaxrare")
