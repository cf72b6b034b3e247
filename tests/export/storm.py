"""Storm's values for the measures of a PRISM file, by the properties that the file lists."""

import math
import re

import pytest

stormpy = pytest.importorskip("stormpy", reason="stormpy is not installed: pip install '.[peers]'")

QUERY = r'R\{"\w+"\}=\? \[ (?:S|F "\w+") \]'
FUNCTIONS = {"pow": math.pow, "log": math.log, "min": min, "max": max}


def solve_with_storm(path):
    """The number of states, and name → value."""
    text = path.read_text("utf-8")
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    model = stormpy.build_model(program)
    environment = stormpy.Environment()
    environment.solver().set_linear_equation_solver_type(
        stormpy.environments.EquationSolverType.ELIMINATION
    )

    def answer(query):
        (formula,) = stormpy.parse_properties(query[0], program)
        result = stormpy.model_checking(model, formula, environment=environment)
        return repr(result.get_value(model.initial_states[0]))

    constants = {n: eval(x) for n, x in re.findall(r"^const \w+ (\w+) = (.*?);", text, re.M)}

    def value(expression):
        arithmetic = re.sub(QUERY, answer, expression)
        numbers = re.sub(r"\b[A-Za-z]\w*", lambda w: f"{constants.get(w[0], w[0])}", arithmetic)
        return eval(numbers, FUNCTIONS | {"inf": math.inf})

    properties = re.findall(r'^// "(\w+)": (.*);$', text, re.M)
    return model.nr_states, {name: value(expression) for name, expression in properties}
