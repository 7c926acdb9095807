"""The sentences and references from which each model makes its part of the method note."""

from dataclasses import dataclass

from cbp_bayes.record import Record

REFERENCES = {
    "fay": "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an "
    "application of James–Stein procedures to census data. Journal of the American Statistical "
    "Association 74, 269–277.",
    "battese": "Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error-components model "
    "for prediction of county crop areas using survey and satellite data. Journal of the American "
    "Statistical Association 83, 28–36.",
    "cbp": "Henderson, N. C., Varadhan, R. and Louis, T. A. (2023). Improved small domain "
    "estimation via compromise regression weights. Journal of the American Statistical "
    "Association 118, 2793–2809.",
    "obp": "Jiang, J., Nguyen, T. and Rao, J. S. (2011). Best predictive small area estimation. "
    "Journal of the American Statistical Association 106, 732–745.",
    "laird": "Laird, N. M. and Louis, T. A. (1987). Empirical Bayes confidence intervals based on "
    "bootstrap samples. Journal of the American Statistical Association 82, 739–750.",
    "fab": "Burris, K. C. and Hoff, P. D. (2020). Exact adaptive confidence intervals for small "
    "areas. Journal of Survey Statistics and Methodology 8, 206–230.",
    "sar": "Pratesi, M. and Salvati, N. (2008). Small area estimation: the EBLUP estimator based "
    "on spatially correlated random area effects. Statistical Methods and Applications 17, "
    "113–141.",
    "bym": "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian "
    "spatial model for disease mapping that accounts for scaling. Statistical Methods in Medical "
    "Research 25, 1145–1165.",
    "time": "Rao, J. N. K. and Yu, M. (1994). Small-area estimation by combining time-series and "
    "cross-sectional data. Canadian Journal of Statistics 22, 511–528.",
    "noisy": "Ybarra, L. M. R. and Lohr, S. L. (2008). Small area estimation when auxiliary "
    "information is measured with error. Biometrika 95, 919–931.",
    "book": "Rao, J. N. K. and Molina, I. (2015). Small Area Estimation, second edition. Wiley.",
}
_SCALES = {
    "log": "logarithms",
    "logit": "log odds",
    "arcsine": "arcsine roots",
    "sqrt": "square roots",
}
_METHODS = {
    "cbp": "the Compromise Best Predictor (CBP)",
    "cbp-sized": "the Compromise Best Predictor (CBP) under the size model",
    "cbp-plugin": "the plug-in Compromise Best Predictor",
    "cbp-multitau": "the multi-tau Compromise Best Predictor",
    "obp": "the Observed Best Predictor",
    "eblup-reml": "the EBLUP (REML)",
    "eblup-ml": "the EBLUP (maximum likelihood)",
    "eblup-ure": "the EBLUP (unbiased risk)",
    "eblup-fh": "the EBLUP (moments)",
    "eblup-adjusted": "the EBLUP (adjusted likelihood)",
    "hierarchical": "the posterior of a Bayesian hierarchical model",
    "direct": "the survey alone",
    "oracle": "the oracle, which knows the true values",
}


@dataclass(frozen=True)
class Description:
    """Some sentences about a model, and the works that they rest on. Two join by `+`."""

    sentences: tuple[str, ...] = ()
    references: tuple[str, ...] = ()

    def __add__(self, other: "Description") -> "Description":
        return Description(self.sentences + other.sentences, self.references + other.references)


def stating(sentence: str, *works: str) -> Description:
    """One sentence, with keys of `REFERENCES`."""
    return Description((sentence,), tuple(REFERENCES[work] for work in works))


def shrinkage_model(record: Record, family: str, *works: str) -> Description:
    """The opening that suits any model which shrinks: its family, formula, estimator and scale."""
    method = record.method or ""
    formula = f"the formula {record.formula}" if record.formula else "each group's own formula"
    text = stating(
        "Each estimate weighs the area's own sample against a prediction from all the areas, and "
        "leans more on the prediction where the sample is small."
    )
    text += stating(f"This is a {family} with {formula}.", *works)
    estimator = f"The estimator is {_METHODS.get(method, method)}."
    text += stating(estimator, "obp") if method == "obp" else stating(estimator)
    if method.startswith("cbp") and record.variances == "link":
        text += stating("With these data its regression has the likelihood's weights.", "cbp")
    elif method.startswith("cbp"):
        text += stating(
            "It weights the regression so as to make an unbiased estimate of the total squared "
            "error as small as possible, which protects the estimates if the regression is wrong.",
            "cbp",
            "obp",
        )
    if record.transform in _SCALES and record.spec.likelihood == "normal":
        scale = _SCALES[record.transform]
        text += stating(f"It was fitted to {scale}, and results are in the original units.")
    return text


def area_model(record: Record, spatial_work: str = "sar") -> Description:
    """Fay and Herriot's model, with a sentence for each feature of the record's specification."""
    spec = record.spec
    family = "Rao–Yu model" if spec.temporal else "Fay–Herriot model"
    if spec.likelihood != "normal":
        likelihood = "Poisson" if spec.likelihood == "poisson" else spec.likelihood
        family = f"{likelihood} model with area effects"
    text = shrinkage_model(record, family, "fay")
    if spec.spatial:
        text += stating("Areas also borrow from their neighbours on the map.", spatial_work)
    if spec.temporal:
        text += stating(
            "Each area has a lasting effect and one that fades from period to period. Its sampling "
            f"errors in different periods were taken as {record.sampling_errors or 'independent'}.",
            "time",
        )
        if record.period_levels == "added":
            text += stating("Each period was given a level of its own.")
    if spec.heavy_tails:
        text += stating("The area effects have heavy tails, so unusual areas are shrunk less.")
    if spec.spread:
        text += stating(f"The spread of the area effects follows {spec.spread}.")
    if spec.size_trend:
        by_population = "size" in (record.columns or ()) and not record.respondents
        size = "the area's population" if by_population else "sample size"
        text += stating(f"The level and the spread of the area effects may both depend on {size}.")
    elif spec.size_spread:
        text += stating("The spread of the area effects may depend on how precise a sample is.")
    return text
