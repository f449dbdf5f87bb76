"""A site's policy as its steward signs it: for each client, the worst that it can learn.

Each topic is a function that yields its sentences, or none if the client's rules do not bear on it. To add a rule, add
its figure to `ClientFacts`, write its topic, and list that in `_DISCLOSURES`. A figure is rounded toward more risk.
"""

import textwrap
from collections.abc import Callable, Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from fedknn.sums.tallies import MOST_THAT_A_TOTAL_SHOWS
from fedknn.text import counted, printable
from site_agent.cli.facts import ClientFacts, SiteFacts, facts

__all__ = ["facts", "text"]

Topic = Callable[[ClientFacts, SiteFacts], Iterator[str]]

_WIDTH = 100
_IF_UNSET = {
    "distances_per_day": "only its other caps limit the records that it can rebuild",
    "labels_per_day": "every distance can come with its patient's outcome",
    "votes_per_record": "it can use up every record's private votes, and leave none for other clients",
    "max_radius": "one private query can take a vote from every record",
    "until": "its access never ends",
    "key_fingerprint": "whoever holds the CA's key can pose as it",
    "role": "a client and a hub of this name are both admitted",
}
_ROWS = {
    "unset": "Every figure counts rows, not patients, since per_patient is unset.",
    "all": "Every figure counts rows, not patients, since per_patient is all.",
    "one": "Every figure is for one row at this site. If the schema has an id, a repeated one stops the load.",
    "first": "Every figure is for one row at this site, which serves only the first row of each id.",
    "last": "Every figure is for one row at this site, which serves only the last row of each id. As a patient's rows "
    "come in, each in turn can be disclosed.",
}


def text(site: SiteFacts) -> str:
    admitted = counted(len(site.clients), "client") if site.clients else "no clients"
    blocks = [f"Site {site.site} admits {admitted}, and refuses everyone else."]
    for name, client in site.clients.items():
        lines = [f"{name} (access: {client.access})"]
        for sentence in _about_client(client, site):
            lines.append(textwrap.fill(printable(sentence), _WIDTH, initial_indent="  ", subsequent_indent="    "))
        blocks.append("\n".join(lines))
    if site.clients:
        blocks.append(textwrap.fill(" ".join(_about_all(site)), _WIDTH))
    return "\n\n".join(blocks)


def _about_client(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if client.ended:
        yield f"Its access ended on {client.until}, so it is refused. What follows would hold if you extended it."
    if not client.queries_per_day:
        yield "It gets no answers, since queries_per_day is 0."
    elif not client.has_an_outcome and not client.cohorts:
        yield "It gets no answers, since it may ask for no outcome."
    else:
        for topic in _DISCLOSURES:
            yield from topic(client, site)
    if client.not_in_schema:
        yield f"The schema offers no such choice, so these allow nothing yet: {', '.join(client.not_in_schema)}."
    yield from _admission(client)


def _neighbours(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if client.access != "neighbors":
        return
    if not client.records_per_day:
        yield "Its rules leave it no neighbours: no patient's distance or outcome."
        return
    contents = "every feature in the schema"
    if client.outcomes_per_day:
        contents += " and the outcome"
    yield f"At worst it rebuilds whole records: {contents}. It gets no identifier, but a record can show whose it is."
    yield (
        f"By its neighbours it can do so for up to {client.records_per_day:,} records a day "
        f"({client.outcomes_per_day:,} with their outcome), in {client.queries_per_day:,} queries a day."
    )
    means = "with filters, or with" if client.filters else "though it cannot use filters, with"
    yield f"It can pick a patient out, {means} a rare category, code or value in the point."
    yield (
        f"It can also count patients, up to {client.max_k:,} at a time, and it learns that no others are nearer than "
        "those it is shown. The log does not name the patients whom that is about."
    )


def _totals(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if client.access == "totals" and not client.totals:
        yield (
            "It gets no totals. They need an outcome (with `values`, if it is a category), a max_k of at least min_k, "
            "and a roster of three or more sites, which `site-agent set-privacy --share-with` sets."
        )
    if not client.totals:
        return
    sites = ", ".join(site.roster)
    if client.access == "neighbors":
        yield (
            f"It may also ask for totals over {sites}, which are charged as distances and labels. Its min_k of "
            f"{client.min_k:,} applies to those alone. The other sites then learn the pooled counts around each point."
        )
        return
    yield (
        f"It gets exact totals of the outcome over the nearest patients of {sites} together, and how far they reach "
        f"on a coarse scale, in {client.queries_per_day:,} queries a day. Each rests on at least {client.min_k:,} "
        "patients, and k must be a multiple of that."
    )
    if client.min_k <= MOST_THAT_A_TOTAL_SHOWS:
        yield "It gets no distance or ID. But so small a min_k gives single outcomes, unless another site's is larger."
    else:
        yield "It gets no distance, ID, single outcome or site's share."
    yield (
        f"It is told how many patients each total rests on, or that they are too few. So it can count patients, up to "
        f"{client.max_k:,} at a time, without the rule `statistics`."
    )
    means = "A filter, or a rare" if client.filters else "A rare"
    yield (
        "This is not differential privacy. Two chosen queries can differ by one patient, and so give that patient's "
        f"outcome. {means} category or code in the point picks the patient out. With some dozens of chosen queries, "
        "the reach gives a patient's value of a feature, and chosen times give the day of an event. The cap on "
        "queries slows that and the log shows it, but nothing prevents it. If all the patients in a total had one "
        "outcome, it shows each one's. A total is this site's own wherever no other site has such patients, and the "
        "time that a site takes can hint at its share."
    )
    withheld = " That can show one patient of a group that is withheld." if client.by else ""
    yield (
        "It also sees how many rounds each point takes. They show whether other patients lie about as far away as the "
        f"last winner, and can show that all the winners are at one site, though not at which.{withheld}"
    )
    yield (
        "Each site learns how many patients the others have together within some distances of each point, and in each "
        "group of a comparison. So a site that is also the asker, or works with it, can narrow down distances and "
        "rebuild records. A site that invents rows defeats min_k, and all the other sites together can read this "
        "site's counts. If they all give this client neighbours, it can subtract their part, and is left with this "
        "site's share."
    )


def _noisy_only(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if client.access != "private":
        return
    if client.votes:
        figures = "counts and sums" if client.synopsis else "counts"
        filters = "with" if client.filters else "without"
        yield f"It gets noisy {figures} only, in {client.queries_per_day:,} queries a day, {filters} filters."
        return
    yield "It gets no private votes. They need a category outcome with `values`, and votes_per_record above 0."
    if client.synopsis:
        yield "It gets noisy sums only."


def _choices(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    asks_about_points = client.records_per_day > 0 or client.totals or client.votes
    if not (asks_about_points or client.cohorts or client.adjust or client.synopsis):
        return
    if client.has_an_outcome:
        outcomes = "the label alone" if client.outcomes is None else ", ".join(client.outcomes)
        yield f"It may ask for {outcomes}."
    if asks_about_points and client.scales:
        yield "It can choose its own scales, which makes probing easier."
    elif asks_about_points:
        yield "It cannot choose scales, but it can leave features out of a point."
    if client.by:
        yield f"It may compare patients by {', '.join(client.by)}, which works as a filter on those values."
    if not client.by_outcomes:
        return
    by_outcomes = ", ".join(client.by_outcomes)
    yield f"From any such comparison it learns about {by_outcomes}, whether or not `outcomes` allows that."
    if client.filters and (asks_about_points or client.cohorts):
        yield f"Its filters may name {by_outcomes}, and then tell as much as a comparison."


def _outcomes_in_distances(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if not client.records_per_day:
        return
    if client.by_outcomes and client.outcomes_per_day:
        yield (
            f"So it learns each neighbour's {' and '.join(client.by_outcomes)}, and "
            "each such distance is charged as a label. A patient who is missing from one group's list is not in that "
            "group, so labels_per_day slows this and does not cap it."
        )
    elif client.by_outcomes:
        yield f"It gets no neighbours by {', '.join(client.by_outcomes)}, since those need labels."
    if client.other_outcomes and client.outcomes_per_day:
        yield (
            f"It learns for whom {' or '.join(client.other_outcomes)} is recorded, since only they are listed. Each "
            "such distance is charged as a label. Those who are missing from the list lack it, which no cap counts."
        )
    elif client.other_outcomes:
        yield f"It gets no neighbours for {', '.join(client.other_outcomes)}, since those need labels."


def _statistics(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if not client.statistics:
        return
    figures = "exact counts, rounded means, spreads and cross-products, and how well neighbours predict here,"
    disclosed = "categories and outcome"
    if not client.has_an_outcome:
        figures = "exact counts, and rounded means and spreads, of the features alone,"
        disclosed = "categories"
    yield (
        f"It gets {figures} for columns and categories that {client.min_cell:,} rows or more have. Smaller counts can "
        "be worked out from those, and so can a cell in which two columns differ. They can reveal records outside "
        "every cap above: asked before and after the table changes by one patient, they give that patient's "
        f"{disclosed}, and roughly its numbers."
    )
    yield "It is also told, without a charge or an entry in the log, which features at most a tenth of the rows have."


def _cohorts(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if not client.cohorts:
        return
    whom = "any patients that its filters choose" if client.filters else "all patients"
    if client.by:
        whom += f", and each group of {', '.join(client.by)}"
    yield (
        f"It may count and describe {whom}. For one query each, it gets exact counts, rounded means and spreads, and "
        f"histograms, of every feature and the outcomes that it may ask for. This site withholds what rests on fewer "
        f"than {client.min_cell:,} of its rows, and says that it did. A histogram can show exactly the value of "
        f"one patient in every {client.min_cell:,}, though not whose it is."
    )
    if client.access == "totals":
        yield (
            "Those figures are over all sites together, under masks, and min_k does not apply to them. They are this "
            "site's own wherever no other site has enough such patients, or gives that outcome."
        )
    if client.filters:
        yield (
            "Withholding does not stop subtraction. Two cohorts that differ by one patient give that patient's "
            "categories and outcomes, and some dozens of chosen filters give any of its numbers exactly. So it can "
            "rebuild whole records, outside every cap above but that on queries. The log shows its filters, and "
            "cannot name the patient."
        )
    else:
        yield (
            "Withholding does not stop subtraction. All patients less the groups that are shown give a withheld group, "
            "even of one patient. Figures from before and after the table changes give the patient who came or left."
        )


def _adjusting(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if not client.adjust:
        return
    yield (
        "It may fit models. For one query each, it gets exact sums over all rows, of any features and the outcomes "
        "that it may ask for, with weights of its own choice. No small count is withheld. A rare category or chosen "
        "weights make such a sum one patient's record, outside every cap above but that on queries, and the log "
        "cannot name that patient."
    )
    if client.access == "totals":
        yield "Those sums are over all sites together, and min_k does not apply to them."
    else:
        yield "It may ask for this site's sums without masks, even if there is a roster."
    if client.totals:
        yield (
            "It may also adjust totals, and then gets the patients' scores in narrow bands. With chosen weights, those "
            "give the values of features."
        )
    if client.outcomes_per_day:
        yield (
            "It may adjust answers, and then gets a score with each neighbour's outcome. Chosen weights can pack a "
            "record into a score, so each is charged as a distance."
        )


def _private_answers(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    privacy = site.privacy
    if privacy is None or not (client.votes or client.synopsis):
        return
    yield (
        "Private votes and synopses, of all clients together, tell about a record no more than epsilon "
        f"{_rounded_up(privacy['epsilon'])} and delta {_rounded_up(privacy['delta'])} allow, for life."
    )
    if client.access != "private":
        yield "That does not cover what it gets exactly."
    for trust in privacy.get("trusted", ()):
        names = ", ".join(trust["sites"]) or "those with which an earlier release shared the noise"
        yield (
            f"That assumes that at least {trust['honest']} of these sites, this one included, add their share of the "
            f"noise and keep it secret: {names}."
        )
    if "epsilon_if_all_collude" in privacy:
        epsilon_alone = _rounded_up(privacy["epsilon_if_all_collude"])
        yield f"If every other site colludes with the asker, epsilon is {epsilon_alone}."

    votes = privacy["votes_per_record"]
    if client.votes_per_record is not None:
        votes = min(votes, client.votes_per_record)
    if client.votes:
        yield (
            f"It may take {votes:,} of each record's {privacy['votes_per_record']:,} votes. Each count of votes has "
            f"noise with a standard deviation of {_rounded_down(privacy['sigma'])}."
        )
    if client.synopsis and client.synopsis_share:
        yield (
            f"It may spend {_percent(client.synopsis_share)} of each record's budget on synopses, and has asked "
            f"for {_percent(client.synopsis_share_spent)}. A synopsis is a file of noisy sums, which it can keep and "
            "publish. Its noise is not that of votes: the larger the share, the less it has."
        )


def _analysts(client: ClientFacts, site: SiteFacts) -> Iterator[str]:
    if not client.may_be_hub:
        return
    yield "As a hub it chooses its own analysts and their limits, and this site cannot check whom it names."
    if client.outcomes_per_day:
        yield (
            "From the answers at k and k + 1, an analyst can work out one patient's class or exact value. A rare "
            "category or code in the point chooses that patient: two queries do it, without filters and despite min_k."
        )
    if client.access == "totals" and client.totals:
        yield "Its analysts get the totals and their reach, and so can probe as it can."
    if client.adjust:
        yield "An analyst whom it allows to adjust gets the exact sums of all sites together."
    if client.adjust and client.outcomes_per_day:
        yield (
            "With a model of its own making, such an analyst can read one patient's features from the answers at k and "
            "k + 1."
        )
    if client.cohorts:
        yield "An analyst whom it allows statistics gets counts and tables of all sites together, and can subtract too."
    if client.deny_analysts:
        yield f"Barred analysts: {', '.join(client.deny_analysts)}, if the hub names them truly."


_DISCLOSURES: tuple[Topic, ...] = (
    _neighbours,
    _totals,
    _noisy_only,
    _choices,
    _outcomes_in_distances,
    _statistics,
    _cohorts,
    _adjusting,
    _private_answers,
    _analysts,
)


def _admission(client: ClientFacts) -> Iterator[str]:
    if client.until is None:
        yield "Its access has no end date."
    elif not client.ended:
        yield f"It is admitted until {client.until}."
    if client.old_key_until:
        yield f"Its old key is accepted too, until {client.old_key_until}."
    for rule in client.unset:
        yield f"Unset: {rule}, so {_IF_UNSET[rule]}."
    if not client.unset:
        yield "Nothing is left unset."


def _about_all(site: SiteFacts) -> Iterator[str]:
    yield _ROWS[site.per_patient or "unset"]
    yield "A person who has several rows, or is at several sites, costs more: each row can be disclosed."
    yield "Daily caps start again at midnight UTC. Clients can keep what they learn, pool it and pass it on."
    if site.privacy:
        yield (
            "Each row spends its own budget. Epsilon holds only while each patient keeps its id and this site keeps "
            "its ledger: new ids give a second budget. If many ids change, private answers are held until you decide, "
            "and an asker sees that. Epsilon does not cover scales, classes or ranges that were chosen by "
            "looking at the patients, or how an odd row can change the reading of a text file or workbook. Reply "
            "times show the number of rows to within a factor of two, and whether a reply overran. A reload is "
            "refused if the table cannot be read or has lost over a fifth of its rows, and an asker can tell whether "
            "one took place. Even within max_radius, a point with few known values can take a vote from most records. "
            "docs/guarantee.md lists every gap."
        )
    if not site.schema_read:
        yield "The schema could not be read, so each name in `by` is taken for an outcome."
    yield "A running agent goes by these rules from its next reload, and `site-agent health` warns until then."


def _rounded_up(number: float) -> str:
    return f"{float(Context(6, ROUND_CEILING).create_decimal(str(number))):g}"


def _rounded_down(number: float) -> str:
    return f"{float(Context(3, ROUND_FLOOR).create_decimal(str(number))):g}"


def _percent(share: float) -> str:
    """Rounded up to three digits, so that no share reads as less than it is."""
    percent = Context(3, ROUND_CEILING).multiply(Decimal(str(share)), 100)
    return f"{percent.normalize():f}%"
