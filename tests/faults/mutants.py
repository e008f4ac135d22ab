"""`pasa` without the safeguard that the first argument names. The harness must notice."""

import sys

from pasa_services.cli import main
from pasa_services.store import ownership


def without_fence():
    assert ownership._FENCE in ownership.WRITE
    ownership.WRITE = ownership.WRITE.replace(ownership._FENCE, "")


def without_atomic_write():
    whole = ownership.Claim.write

    def write(claim, fields):
        whole(claim, {name: value for name, value in fields.items() if name != b"place"})
        whole(claim, {b"place": fields[b"place"]})

    ownership.Claim.write = write


if __name__ == "__main__":
    {"fence": without_fence, "atomic-write": without_atomic_write}[sys.argv.pop(1)]()
    main()
