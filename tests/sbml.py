"""Pieces of SBML files. A parameter with a lower-case name is constant."""

import libsbml


def mathml(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def species(name, amount, substance=False, boundary=False, more=""):
    return (
        f'<species id="{name}" compartment="cell" initialAmount="{amount}" '
        f'hasOnlySubstanceUnits="{str(substance).lower()}" constant="false" '
        f'boundaryCondition="{str(boundary).lower()}" {more}/>'
    )


def reaction(name, left, right, law, local="", reversible="false"):
    def side(tag, counts):
        own = "".join(
            f'<speciesReference species="{k}" stoichiometry="{v}" constant="true"/>'
            for k, v in counts.items()
        )
        return own and f"<listOf{tag}>{own}</listOf{tag}>"

    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        f'<reaction id="{name}" reversible="{reversible}">{side("Reactants", left)}'
        f"{side('Products', right)}<kineticLaw>{mathml(law)}{local}</kineticLaw>"
        "</reaction>"
    )


def rule(kind, variable, formula):
    key = "symbol" if kind == "initialAssignment" else "variable"
    return f'<{kind} {key}="{variable}">{mathml(formula)}</{kind}>'


def event(trigger, variable, formula, delay=""):
    return (
        '<event id="dose" useValuesFromTriggerTime="true"><trigger persistent="true" '
        f'initialValue="true">{mathml(trigger)}</trigger>{delay}'
        f"<listOfEventAssignments>{rule('eventAssignment', variable, formula)}"
        "</listOfEventAssignments></event>"
    )


def document(parameters=(), volume=1, **lists):
    own = "".join(
        f'<parameter id="{k}" constant="{str(k.islower()).lower()}" '
        + ("/>" if v is None else f'value="{v}"/>')
        for k, v in dict(parameters).items()
    )
    cell = f'<compartment id="cell" size="{volume}" constant="false"/>'
    parts = {"Compartments": cell, "Parameters": own, **lists}
    body = "\n".join(f"<listOf{k}>{v}</listOf{k}>" for k, v in parts.items() if v)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<sbml level="3" version="2" '
        'xmlns="http://www.sbml.org/sbml/level3/version2/core">\n'
        f'<model id="test">\n{body}\n</model></sbml>'
    )
