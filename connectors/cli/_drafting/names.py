"""The usual names of fields, events and arms. In each list the likeliest comes first."""

import functools
import re
from collections.abc import Iterable


@functools.lru_cache(1 << 14)
def snake_case(name: str) -> str:
    """Spell `Order Completed`, `orderCompleted` and `$order-completed` alike."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", words).strip("_").lower()


def leaf(path: str) -> str:
    return path.rpartition(".")[2]


class Names:
    """Patterns for names in snake case, with spaces between them."""

    def __init__(self, patterns: str) -> None:
        self._patterns = [re.compile(each) for each in patterns.split()]

    @classmethod
    def with_words(cls, words: str) -> "Names":
        """Match the names that have one of these as a word."""
        return cls(" ".join(f"(.*_)?({word})(_.*)?" for word in words.split()))

    def __contains__(self, name: str) -> bool:
        return self.rank(name) < len(self._patterns)

    def rank(self, name: str) -> int:
        """Give the place of the first pattern that fits, or one past the last."""
        plain = snake_case(name)
        fitting = (place for place, each in enumerate(self._patterns) if each.fullmatch(plain))
        return next(fitting, len(self._patterns))

    def among(self, paths: Iterable[str]) -> list[str]:
        """List the paths that end in one of the names, the likeliest first."""
        found = [path for path in paths if leaf(path) in self]
        return sorted(found, key=lambda path: (self.rank(leaf(path)), path.count(".")))

    def first(self, paths: Iterable[str]) -> str:
        """Give the likeliest of the paths, or an empty one."""
        return next(iter(self.among(paths)), "")


# Fields
USER = Names("user_?id user uid (customer|member|player|subscriber|person|distinct|unit)(_?id)?")
VISITOR = Names("anonymous_id user_pseudo_id (visitor|cookie|client|browser)(_?id)?")
DEVICE = Names("device_?id")
PREVIOUS_ID = Names("previous_id")  # in the table of Segment's alias calls
GROUP = Names(r"(clinic|cluster|group)_id group_\d")  # beside the units that `analyze` knows
EVENT_ID = Names("(event|message|insert)_id")
EVENT = Names("event event_name event_type action activity")
TIME = Names(
    r"timestamp event_(time|timestamp) (assign|expos|enrol)\w*_(at|time|date) datetime time ts "
    r"(created|occurred|received)_at \w+_(at|time|timestamp) at date day \w+_date"
)
EXPERIMENT = Names(
    "feature_flag experiment experiment_id experiment_(key|name) (feature_)?flag(_key|_name)? "
    "(ab_)?test_(id|name)"
)
ARM = Names(
    "feature_flag_response arm (variant|variation)(_id|_key)? (arm|variant|variation)_name "
    "(is_)?treat(ment|ed)? (ab|ab_test|exp|experiment|test|treatment)_(arm|group|variant)"
)
ARM_NAME = Names("(arm|variant|variation)_name")
MAYBE_ARM = Names("group version bucket condition cell cohort segment")
AMOUNT = Names(
    r"purchase_revenue revenue total (order_)?value amount (order|grand)_total total_\w*price "
    r"(total|order|purchase)_(amount|revenue) (revenue|total|amount|price)_(cents|usd|eur|gbp) "
    r"price (purchase_revenue|event_value)_in_usd"
)
CURRENCY = Names("currency(_code)?")
STATUS = Names("((order|payment|financial)_)?(status|state)")
IDENTIFIER = Names(r"(.*_)?(id|uuid|index|code|zip) column_\d+ unnamed_\d+ row week month year")
DATE = Names(r"(.*_)?(at|date|timestamp) day")
PROBABILITY = Names("p_.* propensit(y|ies)(_score)? (action_)?prob(ability)? pscore")
PEOPLE = Names("(n_|num_|total_|unique_)?(users|visitors|recipients) n sample_size")
BEFOREHAND = Names.with_words(
    "pre prior previous before past history historical baseline recency tenure age newbie covariate"
)

# Events, and the columns of a table of users
EXPOSURE = Names.with_words(
    r"feature_flag_called experiments? exposures? exposed assign\w* enrol\w* ab_test"
)
EXPOSURE_EVENT = Names("feature_flag_called experiment_(viewed|exposure)")
# Calls that say who a user is, and the warehouse's tables of them.
ABOUT_USERS = Names(
    "identify identifies (create_)?alias(es)? merge_dangerously set groupidentify groups? "
    "users accounts logins"
)
VIEW = Names("(view|impression)s? viewed shown seen")
_MONEY = "revenue|spend|spent|sales|gmv|profit|amount"
_PURCHASE = r"purchas\w*|orders?|ordered|paid|payments?|transactions?|bought|buy|bookings?|booked"
GOAL = Names.with_words(
    rf"reward|outcome {_MONEY} {_PURCHASE} conver\w*|subscribed?|subscription|sign_?up|signed_up "
    r"retention|retained|returned checkout|cart|lead click\w* visit\w*"
)
PURCHASE = Names.with_words(f"{_MONEY}|{_PURCHASE}")
HARM = Names.with_words(
    r"refund\w* cancel\w* churn\w* unsubscrib\w* errors? fail\w* crash\w* bounce\w* latency "
    r"complain\w* chargebacks? exception"
)
# A step on the way to a goal, such as `order_viewed` or `payment_info_entered`.
PRELUDE = Names.with_words(r"view\w* start\w* begin info updated add added remove removed")
AUTOMATIC = Names(
    r"(page|screen)_?views? pages? screens? session_start first_(visit|open) user_engagement "
    r"scroll (app|os)_(update|remove) application_(opened|backgrounded|installed|updated)"
)

# Arms
CONTROL = Names("control ctrl")
BASELINE = Names(
    r"control (.*_)?(control|ctrl)(_.*)? current original baseline default holdout old "
    r"false off disabled no(_.*)? none"
)
SWITCH_ON = Names("true on enabled yes")
NOT_ENROLLED = Names("excluded ineligible unassigned not_(enrolled|in_experiment)")
