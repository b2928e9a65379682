"""How long a new process takes to import jaxepi, beside JAX alone, and to show the command's help. The best of five."""

import subprocess
import sys

from timing import best_seconds, run

CASES = {
    "import jax": ("-c", "import jax"),
    "import jax, jaxepi": ("-c", "import jax, jaxepi"),
    "and then jaxepi.fit": ("-c", "import jax, jaxepi; jaxepi.fit"),
    "jaxepi --help": ("-m", "jaxepi", "--help"),
}


def start(arguments):
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def imports():
    for label, arguments in CASES.items():
        print(f"{label}: {best_seconds(start, arguments, repeats=5):.2f} s")


if __name__ == "__main__":
    run(globals(), imports)
