"""Gathers all that a file leaves open into one refusal.

A reader stops at its first question. So the file is read again on trial, with the likeliest answer to each question
so far, until it asks nothing new. No such trial reading is ever stored.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

from pydantic import ValidationError

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Choices, Findings, OpenQuestionError, Source
from loadkin.settings.ingest import FileSettings

Read = Callable[[Source], object]


@dataclass(frozen=True)
class _Question:
    ambiguity: str
    otherwise: tuple[str, Choices] | None
    choices: Choices


@dataclass(frozen=True)
class _TrialSource(Source):
    asked: list[_Question] = field(default_factory=list)

    def question(
        self, ambiguity: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        self.asked.append(_Question(ambiguity, otherwise, choices))
        return OpenQuestionError(ambiguity)


def with_further_questions(refusal: RefusedFileError, read: Read, source: Source) -> RefusedFileError:
    """Returns a refusal that also asks what the file would ask once this one is answered."""
    questions = _follow(read, source, {}, cases=1)
    if not questions:
        return refusal
    choices: Choices = {}
    otherwise, is_more = None, len(questions) > 1
    for question in questions:
        if question.otherwise:
            case, other_choices = question.otherwise[0], choices | question.otherwise[1]
            for further in _follow(read, source, other_choices, cases=0):
                other_choices, is_more = other_choices | further.choices, True
            otherwise = (case, other_choices)
        choices = choices | question.choices
    ambiguity = "\nAlso, ".join(question.ambiguity for question in questions)
    return source.question(ambiguity, otherwise, **choices) if is_more else refusal


def _follow(read: Read, source: Source, choices: Choices, cases: int) -> list[_Question]:
    """Returns the questions that follow these choices, of which at most `cases` offer another case.

    With more than one other case in a refusal, the user could not tell which lines belong together.
    """
    questions = []
    while question := _next_question(read, source, choices):
        cases -= question.otherwise is not None
        if cases < 0 or not question.choices or question.choices.keys() & choices.keys():
            break
        questions.append(question)
        choices = choices | question.choices
    return questions


def _next_question(read: Read, source: Source, choices: Choices) -> _Question | None:
    try:
        answers = FileSettings.model_validate({key: values[0] for key, values in choices.items()})
    except ValidationError:
        return None
    options = source.options.model_copy(update={key: getattr(answers, key) for key in choices})
    # A zone that is looked up on trial counts too, so that the refusal is renewed once the lake gives that zone.
    answered = replace(source, options=options, findings=Findings(zoned_ids=source.findings.zoned_ids))
    trial = _TrialSource(**{each.name: getattr(answered, each.name) for each in fields(Source)})
    try:
        read(trial)
    except RefusedFileError as error:
        # The error may also name a sheet or a member of an archive. Other questions were asked and then passed over.
        question = next((each for each in trial.asked if str(error).endswith(each.ambiguity)), None)
        return question and _Question(str(error), question.otherwise, question.choices)
    return None
