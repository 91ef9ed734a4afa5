"""The chemical Langevin equation (Gillespie, J. Chem. Phys. 113, 297, 2000).

Each direction of each reaction is a source of noise, whose variance is its rate.
"""

from .formulas import Formula, names_in, parts
from .network import Network, Reaction


def sources(network: Network) -> list[tuple[Reaction, Formula]]:
    """Each source's reaction, and its rate in that direction."""
    if isinstance(network.particles, str):
        raise ValueError(
            "`noise=True` needs to count particles, but the model measures its "
            f"reactions in {network.particles}. Use moles or items."
        )
    if not network.reactions:
        raise ValueError("`noise=True` needs reactions, but the model has none.")
    return [
        (reaction, rate)
        for reaction in network.reactions
        for rate in _directions(network, reaction)
    ]


def _directions(network: Network, reaction: Reaction) -> tuple[Formula, ...]:
    if not reaction.reversible:
        return (reaction.name,)
    rate = network.inlined(reaction.name)
    variables = set(network.variables)
    if not any(
        _is_negative(x) and names_in(x) & variables or _is_negative_number(x)
        for x in parts(rate)
    ):
        return (reaction.name,)  # Level 2 calls any reaction reversible by default.
    forward, backward = _split(rate)
    sides = zip(
        (forward, backward), (reaction.reactants, reaction.products), strict=True
    )
    if (
        forward
        and backward
        and all(
            not side & variables or names_in(("plus", *own)) & side
            for own, side in sides
        )
    ):
        return ("plus", *forward), ("plus", *backward)
    raise ValueError(
        f"The reaction `{reaction.name}` is reversible, and its net rate cannot be "
        "split into a forward and a backward one, which its noise needs. Write it as "
        "two "
        'reactions, or mark it `reversible="false"` if it is not.'
    )


def _is_negative(formula: Formula) -> bool:
    return isinstance(formula, tuple) and formula[0] == "minus"


def _is_negative_number(formula: Formula) -> bool:
    if not isinstance(formula, tuple) or formula[0] not in ("times", "plus"):
        return False
    return any(isinstance(x, float) and x < 0 for x in formula[1:])


def _split(formula: Formula) -> tuple[list[Formula], list[Formula]]:
    """The terms that a formula adds, and those that it subtracts."""
    if not isinstance(formula, tuple):
        return (
            ([], [-formula])
            if isinstance(formula, float) and formula < 0
            else ([formula], [])
        )
    kind, operands = formula[0], list(formula[1:])
    if kind == "minus":
        return operands[:-1], operands[-1:]
    found = [_split(own) for own in (operands[:1] if kind == "divide" else operands)]
    if kind == "plus":
        return [x for own in found for x in own[0]], [
            x for own in found for x in own[1]
        ]
    signed = [k for k, own in enumerate(found) if own[1]]
    if kind not in ("times", "divide") or len(signed) != 1:
        return [formula], []
    (k,) = signed
    added, taken = (
        [(kind, *operands[:k], x, *operands[k + 1 :]) for x in own] for own in found[k]
    )
    return [*added], [*taken]
