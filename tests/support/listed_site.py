"""A real session over given distances, for running selection in memory."""

import numpy as np

from coordinator.outcomes import kind_of
from fedknn.protocol import messages as m
from fedknn.schema import Column, Outcome
from site_agent.exact.session import Session
from site_agent.exact.shortlists import Shortlists

FITS = kind_of(Outcome("label", Column("label", "number"))).fits


class Site:
    """Holds given distances for each point, and counts what it discloses."""

    def __init__(self, distances_by_point, k, rng):
        self.keys = [sorted((float(d), rng.randbytes(16)) for d in distances) for distances in distances_by_point]
        self.session = Session(len(self.keys), k)
        self.session.start(shortlists([keys[:k] for keys in self.keys]))
        self.requests, self.shown, self.labels = [], set(), 0

    def reply(self, request):
        self.requests.append(request)
        if isinstance(request, m.Claims):
            price = self.session.price_claims(request)
            reply, disclosure = self.session.claim(request)
            assert price == (disclosure.distances, disclosure.labels)
            self.labels += sum(len(each.labels) for each in reply.winners)
            self.shown |= {key for each in reply.winners for key in each.keys}
        else:
            probes = request.probes if isinstance(request, m.Open) else request
            price = self.session.price_probes(probes)
            reply, disclosure = self.session.probe(probes)
            assert price >= disclosure.distances
            self.shown |= {key for each in reply.answers for key in each.keys}
        return reply


def label_of(key):
    return float(key[1][0])


def shortlists(lists):
    every = [key for keys in lists for key in keys]
    labels = np.array([label_of(key) for key in every])
    return Shortlists(np.array([len(keys) for keys in lists]), m.Keys.of(every), labels, np.arange(len(every)), None)
