"""The command that plans when to sample."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import Json, Overwrite, check_overwrite, option
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    from bayes_oussm.kalman.parameters import Parameters
    from bayes_oussm.planning.design import Design
    from bayes_oussm.results.fit import Fit

NOISE_SHARE = 0.2
FILES = ("design.csv", "schedules.csv", "design.png")
_GUESS, _EVENT = "Without a fit", "Around an event"


def design(
    samples: Annotated[int, option("--samples", "N", "The number of times at which to sample.")],
    span: Annotated[float, option("--span", "LENGTH", "The most time from the first sample to the last.")],
    saved: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FIT]", help="A saved pilot fit, or the folder that --out wrote.", show_default=False
        ),
    ] = None,
    min_gap: Annotated[
        float | None, option("--min-gap", "LENGTH", "The least gap. All times are multiples of it.")
    ] = None,
    precision: Annotated[
        float | None, option("--precision", "SHARE", "Find the samples for this relative error, such as 0.2.")
    ] = None,
    times: Annotated[str | None, option("--times", "0,1,7", "A schedule of your own to compare.")] = None,
    modes: Annotated[
        str | None, option("--modes", "1,2", "Serve only these modes; 1 is the fastest.")
    ] = None,
    seed: Annotated[int, option("--seed", "N", "For the random schedule; 0 by default.")] = 0,
    rates: Annotated[
        str | None, option("--rates", "1,0.05", "Guessed rates, per unit of time.", _GUESS)
    ] = None,
    noise_share: Annotated[
        float | None,
        option("--noise-share", "SHARE", f"Noise's share of each series' variance; {NOISE_SHARE}.", _GUESS),
    ] = None,
    one_series: Annotated[
        bool,
        option("--one-series", None, "All rates share one series. By default, each has its own.", _GUESS),
    ] = False,
    exposure: Annotated[
        float | None, option("--exposure", "N", "The reads or trials of each count; the pilot's median.")
    ] = None,
    window: Annotated[
        float | None, option("--window", "WIDTH", "Each sample is a mean over so long.")
    ] = None,
    slowing: Annotated[
        float | None,
        option("--slowing", "RATIO", "Give the power to detect this speed at the end over the start."),
    ] = None,
    event: Annotated[
        str | None, option("--event", "NAME", "An event that the pilot has fitted.", _EVENT)
    ] = None,
    effect: Annotated[
        str | None, option("--effect", "3,0", "Or a guess, in each factor's standard deviations.", _EVENT)
    ] = None,
    start: Annotated[
        float | None, option("--start", "TIME", "From the first sample; a quarter of the span.", _EVENT)
    ] = None,
    duration: Annotated[float | None, option("--duration", "LENGTH", "Of a course.", _EVENT)] = None,
    dose: Annotated[float | None, option("--dose", "X", "Of a fitted event; its median.", _EVENT)] = None,
    out: Annotated[Path | None, option("--out", "DIR", f"Write {', '.join(FILES)} into this folder.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Plan when to sample, from a pilot fit or guessed rates."""
    check_overwrite(out, overwrite)
    own, served = _numbers("--times", times, float), _numbers("--modes", modes, int)
    pilot = _pilot(saved, _numbers("--rates", rates, float), noise_share, one_series)
    if out is not None and out.exists():
        _targets(out, overwrite)

    from bayes_oussm.planning import design as planning

    result = planning.design(
        pilot,
        samples,
        span,
        min_gap=min_gap,
        precision=precision,
        times=own,
        modes=served,
        seed=seed,
        exposure=exposure,
        window=window,
        slowing=slowing,
        event=event,
        effect=_numbers("--effect", effect, float),
        start=start,
        duration=duration,
        dose=dose,
    )
    if out is not None:
        _write(result, _targets(out, overwrite))
        printing.say(f"Wrote {', '.join(FILES)} to {out}")
    if as_json:
        printing.show_json(_as_json(result))
        printing.say_warnings(result.warnings)
    else:
        printing.show(repr(result))


def _numbers(flag: str, text: str | None, kind: type) -> list[Any] | None:
    try:
        return None if text is None else [kind(word) for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes {'whole ' * (kind is int)}numbers between commas, not {text!r}."
        ) from None


def _pilot(
    saved: Path | None, rates: list[float] | None, noise_share: float | None, one_series: bool
) -> Fit | Parameters:
    if saved is None and rates is not None:
        from bayes_oussm.planning.design import guess

        share = NOISE_SHARE if noise_share is None else noise_share
        pilot = guess(rates, share, one_series=one_series)
        seen = "summed in one series" if one_series else "each in a series of its own"
        printing.say(
            f"Assuming independent factors, {seen}, with {100 * share:g}% of the variance from noise."
        )
        return pilot
    if saved is None or rates is not None:
        raise InputError("Give either a saved fit or guessed rates, such as --rates 1,0.05.")
    if noise_share is not None or one_series:
        raise InputError(
            "--noise-share and --one-series go with --rates. A fit has its own noise and series."
        )

    from bayes_oussm.loading import load
    from bayes_oussm.views.folder import FIT

    fit = load(saved / FIT if saved.is_dir() else saved)
    printing.say(f"Read a fit of {fit.data.summary()}")
    printing.say_warnings(fit.warnings)
    return fit


def _targets(out: Path, overwrite: bool) -> list[Path]:
    from bayes_oussm.data.output import check_output

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from None
    return [check_output(out / name, overwrite=overwrite) for name in FILES]


def _write(result: Design, targets: list[Path]) -> None:
    import matplotlib.pyplot as plt
    import pandas as pd

    from bayes_oussm.data.output import write_whole
    from bayes_oussm.views.design import design as plot

    figure, image = plot(result), io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    plt.close(figure)
    schedules = pd.DataFrame({name: pd.Series(times) for name, times in result.schedules.items()})
    contents = result.table.to_csv().encode(), schedules.to_csv(index=False).encode(), image.getvalue()
    for target, content in zip(targets, contents, strict=True):
        write_whole(target, content)


def _as_json(result: Design) -> dict[str, Any]:
    around = {}
    if result.effect is not None:
        around = {"event": result.event, "effect": result.effect.reset_index().to_dict("records")}
    if result.power is not None:
        around["power"] = result.power.reset_index().to_dict("records")
    return around | {
        "time_unit": result.time_unit,
        "table": result.table.reset_index().to_dict("records"),
        "schedules": {name: times.tolist() for name, times in result.schedules.items()},
        "precision": result.precision,
        "needed": None if result.needed is None else result.needed.reset_index().to_dict("records"),
        "warnings": result.warnings,
    }
