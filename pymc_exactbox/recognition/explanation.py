"""A refusal in full: every obstacle to a proof, and the way forward that this model has."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.blocks.obstacles import all_obstacles
from pymc_exactbox.recognition.frontends import ModelLike, resolve
from pymc_exactbox.runtime.errors import PairError, RoundingError, ShapeError


@contextlib.contextmanager
def explained(model: ModelLike, condition: str = "") -> Iterator[None]:
    """Complete any refusal of a proof. `condition` is what `sample` and `audit` need to go on."""
    try:
        yield
    except RoundingError:
        raise
    except UnsupportedModelError as refusal:
        # Imported here, so that a model that is certified never waits for it.
        from pymc_exactbox.recognition.latent import read_latent

        try:
            read_latent(model)
        except ValueError as objection:
            raise without_proof_or_estimate(model, refusal, objection) from None
        raise UnsupportedModelError(
            f"{_no_proof(model, refusal)}\nxb.estimate(model) answers the same questions with "
            "standard errors in place of a proof. xb.sample(model=model) and "
            f"xb.audit(trace, model) use such an estimate by themselves{condition}."
        ) from None


def without_proof_or_estimate(
    model: ModelLike, refusal: Exception, objection: Exception
) -> UnsupportedModelError:
    advice = without_us(resolve(model)[1])
    return UnsupportedModelError(f"{_no_proof(model, refusal)}\n{objection}\n{advice}")


def without_us(bambi_model: object) -> str:
    call = "pm.sample(model=model)" if bambi_model is None else "model.fit()"
    return f"Sample it with {call}, and judge the chains by R-hat, ESS and divergences."


def _no_proof(model: ModelLike, refusal: Exception) -> str:
    obstacles = [] if isinstance(refusal, ShapeError) else all_obstacles(resolve(model)[0])
    if isinstance(refusal, PairError):
        # It replaces the LKJ prior's sentence. A correlation made by hand gives false causes.
        at = [i for i, x in enumerate(obstacles) if "an unknown correlation" in x]
        obstacles = [*obstacles[: at[0]], str(refusal), *obstacles[at[0] + 1 :]] if at else []
    obstacles = obstacles or [str(refusal)]
    return "\n- ".join(["This model cannot be certified:", *obstacles])
