"""The page's answer for one patient: the result, its words, and when it was given."""

import hashlib
import threading
from typing import Any

import msgspec

from coordinator.asker import Asker
from coordinator.web import bodies, choices
from coordinator.wording.account import account
from fedknn.access import calendar

Answer = dict[str, Any]


class Answers:
    """Private answers stay in memory until the server stops, since asking again would spend more votes.

    Each is kept under a digest of its question, and holds none of the patient's values.
    """

    def __init__(self, asker: Asker) -> None:
        self._asker = asker
        self._paid_for: dict[bytes, Answer] = {}
        self._paying = threading.Lock()  # a page that is reloaded while it waits must find the answer, and not pay too

    def answer(self, content: bytes) -> Answer:
        body = bodies.parse(content, bodies.QUERY)
        if not body.get("private"):
            return self._ask(content, body)
        question = hashlib.sha256(msgspec.json.encode(body | {"timeout": None}, order="sorted")).digest()
        with self._paying:
            kept = self._paid_for.get(question)
            if kept and self._still_stands(kept):
                return kept | {"repeated": True}
            answer = self._ask(content, body)
            self._paid_for[question] = answer
            return answer

    def _still_stands(self, answer: Answer) -> bool:
        """An incomplete answer does so only while some site is still out."""
        return answer["result"]["complete"] or not all(map(choices.can_answer, self._asker.status()))

    def _ask(self, content: bytes, body: dict[str, Any]) -> Answer:
        result = bodies.query(self._asker, content)
        words = account(result, self._asker.schema, bodies.options_of(self._asker, body))
        return {"result": result.to_dict(), "account": words, "time": calendar.now().isoformat()}
