"""Turn any `AreaModel` into the `Fit` that the pipeline finishes."""

from dataclasses import dataclass
from functools import partial

from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.messages import phrase
from cbp_bayes.models.estimates import estimates_from
from cbp_bayes.models.frequentist import BOUNDS
from cbp_bayes.models.protocol import AreaModel, Draws, Request
from cbp_bayes.models.variances.without_sizes import warn_if_skewed
from cbp_bayes.record import Record
from cbp_bayes.results.build import Estimates


@dataclass(frozen=True)
class AreaFit:
    """An area-level model, with the data as the user gave them."""

    areas: AreaData
    model: AreaModel

    def estimates(self) -> Estimates:
        return estimates_from(self.model)

    def draws(self, request: Request) -> Draws:
        model = self.model
        interval = request.interval
        # FAB has bounds of its own. Its draws are the sized ones where variances are blended.
        drawn = "sized" if interval == "fab" and model.variances.label == "blend" else interval
        refits = model.refit(drawn, request.draws, request.random)
        replicates = model.draw(refits, request.random)
        if interval == "naive" and model.prediction.scalars.get("tau") == 0:
            message = "tau is 0, so the naive intervals have no width. "
            warn(message + phrase("Leave {interval=} out."), "coverage")
        if interval != "direct":
            warn_if_skewed(model.variances)
        note = model.variances.note if interval in ("sized", "posterior") else ""
        bounds = None
        if interval in BOUNDS:
            bounds = partial(BOUNDS[interval], model, level=request.ci_prob)
        return Draws(replicates, Record(variances_note=note or None), bounds)
