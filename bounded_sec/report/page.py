"""A study as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from bounded_sec.analysis.variants import Totals
from bounded_sec.form import formulas
from bounded_sec.model.network import lowered_of
from bounded_sec.plan import Status
from bounded_sec.report import tables
from bounded_sec.report.chart import exceedance_chart, frontier_chart
from bounded_sec.report.study import Study
from bounded_sec.wording import Money, about, percent, printable


def render(
    study: Study,
    *,
    title: str,
    origin: str,
    version: str = "",
    currency: str = "",
    notes: Sequence[str] = (),
) -> str:
    """The page. ``origin`` names the input, and ``notes`` are listed among the assumptions."""
    net, plan, money = study.net, study.plan, Money(currency)
    assets, lowered = tables.assets(net, plan), lowered_of(net)
    form, periods, effects = lowered.form, lowered.periods, tables.effects(net)
    page = (
        _templates(money)
        .get_template("page.html")
        .render(
            title=title,
            origin=origin,
            version=version,
            notes=notes,
            study=study,
            plan=plan,
            proven=plan.status is Status.OPTIMAL,
            assets=assets,
            controls=tables.controls(net, plan),
            effects=tables.grouped((row[0], row[1:]) for row in effects.itertuples()),
            protected=tables.grouped(effects["target"].items()),
            budgets=tables.budgets(net, plan),
            payments=tables.payments(plan),
            rules=tables.rules(net, plan, study.rules, money.about),
            attackers=tables.attackers(net),
            periods=periods,
            unit_cost=Totals(net).unit_cost,
            timeline=tables.timeline(net, plan, study.solution) if periods.count > 1 else None,
            planned=tables.money_of(study.solution),
            bought=tables.bought_in(study.solution),
            loss_before=assets["loss_before"].sum(),
            certain=len(assets.query("stated_chance == 1 and attempts == 1 and loss > 0")),
            has_curves=bool(assets["curved"].any()),
            has_whole=not form.is_convex,
            has_rates=(~assets["attempts"].isin([0, 1])).any(),
            has_preferences=form.sources.has_utilities,
            has_constraints=any(side.constraints for side in form.sides),
            has_effectiveness=(form.targets.effectiveness != 1).any(),
            gammas=np.unique(form.targets.gamma[lowered.real]),
        )
    )
    # Jinja's own trimming would also join the words on either side of a tag.
    return re.sub(r"\n\s*", "\n", page).lstrip()


@cache
def _templates(money: Money) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bounded_sec.report"),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
    )
    for style in (money.about, money.rounded, money.exact, money.change, money.short):
        templates.filters[style.__name__] = style
    templates.filters |= {"percent": percent, "chance": _chance, "counted": _counted}
    templates.filters["number"] = about
    templates.tests["finite"] = math.isfinite
    templates.globals |= {"unit": money.unit, "currency_word": money.word}
    templates.globals |= {"share": _share, "felt": _felt}
    templates.globals |= {"frontier_chart": frontier_chart, "exceedance_chart": exceedance_chart}
    for name in ("moves", "money_of", "bought_in", "side_by_side", "by_name"):
        templates.globals[name] = getattr(tables, name)
    templates.globals["lacking"] = lambda names, others: sorted({*names} - {*others})
    templates.globals["loss_with_nothing"] = lambda plan: tables.loss_before(plan.form).sum()
    return templates


def _visible(value: Any) -> Any:
    """Spell out the control characters in users' text, which could reorder the line around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _chance(probability: float) -> str:
    if 0 < probability < 1e-5:
        return "<0.001%"
    return f"{100 * probability:.2g}%" if probability < 0.1 else percent(probability)


def _felt(probability: float, gamma: float) -> float:
    return float(formulas.perceived(-math.log(probability), gamma))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0
