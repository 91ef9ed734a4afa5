"""Sizes past which a request is refused before anything is allocated."""

MAX_TERMS = 8192
"""Terms of an expansion, or functions of a basis."""

MAX_NODES = 2**24
"""Nodes of a quadrature rule or an ensemble."""

MAX_TABLE = 2**28
"""Entries of one working matrix, such as nodes by terms."""

MAX_OUTPUT = 2**31
"""Numbers in one result, on one device."""

MAX_STEPS = 2**30
"""Fixed steps of one solve."""

MAX_CHUNK = 2**20
"""Paths solved at once. Fewer fit the cache, but lose more to starting threads."""

MAX_TEXT = 2**33
"""Characters in one file of a recording, after unpacking."""

WORKSPACE = 2**22
"""Entries that a loop over blocks aims to hold at a time."""


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        asked = f"{size:,}" if size < 10**18 else f"over 10^{len(str(size)) - 1}"
        raise ValueError(
            f"This asks for {asked} {what}, but the limit is {limit:,}. {remedy}"
        )
