"""Questions to the *hub*, which is the coordinator or, without one, the run's root.

Questions follow the tree to the hub, and answers retrace them. That takes one round if the hub is the root, and
two if it is not.
"""

from collections.abc import Callable

from tieline.distributed.tree import Array, Message, Tree
from tieline.model.area import COORDINATOR


class Letter(Message, frozen=True):
    """From an area, or to it. Shared buses are named by their area and id, and only in the first letter."""

    area: str
    arrays: list[Array]
    buses: list[tuple[str, str]] = []  # noqa: RUF012 (msgspec copies it)


class Mail(Message, frozen=True):
    """On the way up, `hub` says that the hub is in this subtree. On the way down, that these are its answers."""

    letters: list[Letter]
    hub: bool = False


def is_hub(tree: Tree) -> bool:
    return tree.name == COORDINATOR if COORDINATOR in tree.members else tree.parent is None


async def consult(
    tree: Tree,
    stage: str,
    question: Letter,
    decide: Callable[[dict[str, Letter]], dict[str, list[Array]]],
    valid_question: Callable[[Letter], bool],
    valid_answer: Callable[[list[Array]], bool],
) -> list[Array]:
    """This node's answer. Only the hub calls `decide` and `valid_question`."""
    hub = is_hub(tree)

    def decided() -> list[Letter]:
        return [Letter(area, arrays) for area, arrays in decide({letter.area: letter for letter in held}).items()]

    def asks(mail: Mail) -> bool:
        return all(letter.area in tree.members and (not hub or valid_question(letter)) for letter in mail.letters)

    def replies(mail: Mail, asked: list[Letter]) -> bool:
        own = (valid_answer(letter.arrays) for letter in mail.letters if letter.area == tree.name)
        return _areas(mail.letters) == _areas(asked) and all(own)

    below = await tree.from_children(stage, Mail, lambda _, mail: asks(mail))
    held = [question, *(letter for mail in below for letter in mail.letters)]
    up = Mail([], True) if hub or any(mail.hub for mail in below) else Mail(held)
    above = await tree.ask_parent(
        up,
        Mail,
        lambda mail: not up.hub and replies(mail, held) if mail.hub else asks(mail),
        lambda: Mail(decided(), True) if hub else Mail([]),
    )
    answers = above.letters
    if not above.hub:
        held = held + above.letters
        down = [Mail(held if mail.hub else []) for mail in below]
        await tree.to_children(down)
        back = await tree.from_children(stage, Mail, lambda child, mail: replies(mail, down[child].letters))
        answers = decided() if hub else [letter for mail in back for letter in mail.letters]
        rest = await tree.ask_parent(
            Mail(_to(above.letters, answers)), Mail, lambda mail: replies(mail, up.letters), lambda: Mail([])
        )
        answers = answers + rest.letters
    await tree.to_children([Mail(_to(mail.letters, answers), True) for mail in below])
    return _to([question], answers)[0].arrays


def _areas(letters: list[Letter]) -> set[str]:
    return {letter.area for letter in letters}


def _to(questions: list[Letter], answers: list[Letter]) -> list[Letter]:
    areas = _areas(questions)
    return [letter for letter in answers if letter.area in areas]
