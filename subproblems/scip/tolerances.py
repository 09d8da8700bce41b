"""Fix the SCIP settings that bounds rest on. docs/certificates.md says what rests on each."""

DUAL_TOLERANCE = 1e-7

# These are SCIP's defaults, set by name so that another version's cannot change what a bound means.
PARAMETERS = {
    "numerics/dualfeastol": DUAL_TOLERANCE,
    "numerics/feastol": 1e-6,
    "numerics/epsilon": 1e-9,
    "limits/gap": 0.0,
    "limits/absgap": 0.0,
    "lp/checkdualfeas": True,
    "lp/checkfarkas": True,
    # This is not its default. Divided by the costs' common factor, a limit half a level above a
    # solution would come within the tolerance of it, and cut it off.
    "misc/scaleobj": False,
}


def dual_allowance(bound: float, variables: int) -> float:
    """Return how far SCIP's dual bound may lie above the true one, with variables in [0, 1].

    Each variable's reduced cost may have the wrong sign by the dual tolerance. Ten more of those
    cover the comparisons of `numerics/epsilon`, and the last term the rounding of large sums.
    """
    return DUAL_TOLERANCE * (variables + 10) + 1e-10 * abs(bound)
