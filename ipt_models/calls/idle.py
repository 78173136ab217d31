"""Options that a call may take and still have no use for, each of which earns a warning."""

from collections.abc import Iterator

from ..estimation.fit import Fit
from .call import Call


def idle_options(call: Call, fit: Fit) -> Iterator[str]:
    estimator, options = fit.estimator, fit.options
    weighting, condition = estimator.weighting, fit.system.terms[0].condition
    method, fitted = (
        weighting.method,
        any(each.likelihoods and each.likelihoods.stages for each in weighting.steps),
    )
    weighs = estimator.family is None or estimator.family.shows_outcome

    if weighs and not (fitted or options.variance == "plugin" or estimator.criterion):
        given = [name for name in ("link", "propensity") if call.arguments.get(name) is not None]
        if given and (method.known or not method.uses_link):
            cause = "the propensity is known" if method.known else "imputation fits no propensity"
            yield f"{'= and '.join(given)}= has no effect on the estimates, as {cause}."
    if options.variance == "known_weights" and not weighs:
        yield 'variance="known_weights" has no effect, as this model weights no rows.'
    if options.overidentified != "gmm" and condition.n_moments == condition.n_params:
        yield (
            f"overidentified={options.overidentified!r} has no effect, as there "
            "are no more moments than parameters."
        )
    asked, dependence = options.cov_kwds.get("use_correction"), fit.dependence
    if (
        asked is not None
        and not (dependence.clusters or dependence.stratum)
        and bool(asked) != dependence.hc1
    ):
        yield (
            "use_correction has no effect without clusters or strata. HC1 "
            "has the factor N/(N − K), and HC0 has none."
        )
