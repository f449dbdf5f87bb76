"""Private votes: open shells outward until each point's noisy votes add up to k."""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coordinator.selection.batch import Rounds, expect
from coordinator.selection.known import Misbehaviour
from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.schema import Schema, scales

_MAX_COUNT = 2**48


@dataclass(frozen=True)
class Noise:
    """What the sites of one attempt add to each count."""

    guarantees: dict[str, m.Guarantee]
    keys: Sequence[m.SignedKey] = ()
    """Every site's, if they share the noise."""
    obstacle: str = ""
    """Why they do not, although every one of them has opted in."""

    @property
    def sigma(self) -> float:
        """Of the sum over the sites."""
        if self.keys:
            return math.sqrt(len(self.keys)) * max(key.share for key in self.keys)
        return math.hypot(*(guarantee.sigma for guarantee in self.guarantees.values()))


@dataclass
class Counted:
    votes: dict[str, int]
    noise: Noise
    shells: int = 0
    may_have_retired: bool = False

    @property
    def standard_error(self) -> float:
        """Of each class's count."""
        return math.sqrt(self.shells) * self.noise.sigma


def default_radii(schema: Schema, dimensions: int) -> tuple[float, ...]:
    """Radii for a point with that many known values, if each `scale` is about two standard deviations."""
    if schema.metric == "cosine":
        return (0.05, 0.15, 0.3)
    if schema.metric == "hamming":
        return tuple(sorted({float(math.ceil(share * dimensions)) for share in (0.1, 0.2, 0.35)}))
    reach = dimensions ** (1 / schema.power)
    return tuple(float(f"{gap * reach:.2g}") for gap in (0.225, 0.335, 0.5))


def within(
    radii: tuple[float, ...], max_radius: float | None, chosen: scales.Scales, schema: Schema
) -> tuple[float, ...]:
    """Cut back to what the sites allow under the `chosen` scales. Where nothing would do, the sites say why."""
    _, stretch = scales.stretch(chosen, schema)
    if max_radius is None or not 0 < stretch < math.inf:
        return radii
    widest = max_radius if stretch == 1 else max_radius / stretch * (1 - 1e-9)
    return tuple(sorted({min(radius, widest) for radius in radii}))


def count(
    sites: Sequence[str], question: m.Question, k: int, classes: Sequence[str], radii: Sequence[float]
) -> Rounds[list[Counted]]:
    # Opening spends no vote, so one site's refusal costs the others' records nothing.
    roster = () if question.own_noise else tuple(sites)
    replies = yield dict.fromkeys(sites, m.OpenPrivate(question, radii, roster))
    noise = noise_of({site: replies[site] for site in sites}, invited=bool(roster))
    tallies = [Counted(dict.fromkeys(classes, 0), noise) for _ in range(len(question.points))]
    short = list(range(len(tallies)))
    for number in range(len(radii)):
        keys = noise.keys if number == 0 else ()
        replies = yield dict.fromkeys(sites, m.Shell(short, keys))
        sums = sums_of(replies, len(short) * len(classes), masked=bool(noise.keys))
        for (point, name), votes in zip(itertools.product(short, classes), sums, strict=True):
            tallies[point].votes[name] += votes
        for reply in replies.values():
            assert isinstance(reply, m.NoisyVotes | m.MaskedVotes)
            for point in itertools.compress(short, reply.may_have_retired):
                tallies[point].may_have_retired = True
        for point in short:
            tallies[point].shells += 1
        short = [point for point in short if sum(tallies[point].votes.values()) < k]
        if not short:
            break
    return tallies


def noise_of(replies: Mapping[str, m.Reply], *, invited: bool) -> Noise:
    """Shared if every site offers that for the same request. The sites check the signatures, each for itself."""
    offers = {site: reply for site, reply in replies.items() if invited and isinstance(reply, m.Offer)}
    guarantees = {
        site: offers[site].guarantee if site in offers else expect(site, reply, m.Guarantee)
        for site, reply in replies.items()
    }
    for site, stated in guarantees.items():
        epsilons = (stated.epsilon, stated.epsilon_if_all_collude, stated.synopsis_epsilon)
        epsilons_fit = all(0 <= epsilon < 1e6 for epsilon in epsilons)
        if not (epsilons_fit and 0 <= stated.delta < 1 and 0 < stated.sigma < 1e12):
            raise Misbehaviour(site, "the guarantee that it states is impossible")
    if len(offers) < len(replies):
        return Noise(guarantees)
    keys: dict[str, m.SignedKey] = {}
    for site, offer in offers.items():
        if offer.key is None:
            return Noise(guarantees, obstacle=f"site {site} declines, because {offer.declined[:200]}")
        if not (0 < offer.key.share <= offer.guarantee.sigma and offer.guarantee.honest):
            raise Misbehaviour(site, "the share of the noise that it offers is impossible")
        keys[site] = offer.key
    usual = statistics.mode(key.digest for key in keys.values())
    if odd := [site for site, key in keys.items() if key.digest != usual]:
        return Noise(guarantees, obstacle=f"site {odd[0]} lists other key fingerprints than another site does")
    return Noise(guarantees, tuple(keys.values()))


def sums_of(replies: Mapping[str, m.Reply], length: int, *, masked: bool, most: int = _MAX_COUNT) -> list[int]:
    """Add up the sites' counts, place by place. Masks cancel modulo 2**64, and a sum may be negative."""
    rows = []
    for site, reply in replies.items():
        counts = (expect(site, reply, m.MaskedVotes) if masked else expect(site, reply, m.NoisyVotes)).counts
        if len(counts) != length:
            raise Misbehaviour(site, "it sent too many or too few counts")
        if not masked and any(abs(votes) > most for votes in counts):
            raise Misbehaviour(site, "it sent an impossible count")
        rows.append(counts)
    sums = [(sum(column) + 2**63) % 2**64 - 2**63 for column in zip(*rows, strict=True)]
    if masked and any(abs(votes) > most for votes in sums):
        raise ProtocolError("The sites' masks do not cancel, so one of them misbehaves. The masks hide which.")
    return sums
