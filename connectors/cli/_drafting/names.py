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
    def with_words(cls, words: str, unless: str = "") -> "Names":
        """Match the names that have one of these as a word, and no part that fits `unless`."""
        guard = f"(?!.*(?:{unless}))" if unless else ""
        return cls(" ".join(f"{guard}(.*_)?({word})(_.*)?" for word in words.split()))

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
# These may as well be the arm's own number, so `analyze` does not take them for units unasked.
GROUP = Names(r"group_(id|\d)")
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
    "(ab|ab_test|assigned|exp|experiment|test|treatment)_(arm|group|variant) "
    "assigned_treatment treatment_assign(ed|ment) (is_)?treat(ment)? (is_|was_)?treated"
)
ARM_ID = Names("feature_flag_response (arm|variant|variation)(_id|_key)?")
ARM_NAME = Names("(arm|variant|variation)_name")
_DRAW = "assign(ed|ment) group bucket condition cell"
DRAW = Names(_DRAW)  # vague, but likelier to hold what chance drew than `treated` is
MAYBE_ARM = Names(f"{_DRAW} version cohort segment")
# What users took up or got, which need not be what was drawn for them.
UPTAKE = Names.with_words("treated received actual delivered took taken complied adopted used")
AMOUNT = Names(
    r"purchase_revenue revenue total (order_)?value amount (order|grand)_total total_\w*price "
    r"(total|order|purchase)_(amount|revenue) (revenue|total|amount|price)_(cents|usd|eur|gbp) "
    r"price (purchase_revenue|event_value)_in_usd"
)
MAYBE_AMOUNT = Names.with_words(
    "revenue|gmv|sales|[am]rr total|amount|value|sum|paid|spent|spend subtotal|price|usd|eur|gbp"
)
# With one of these, a name such as `total_items` or `unit_price` is not what an order came to.
NO_AMOUNT = Names.with_words(
    r"items? units? count quantity qty n num number weight points score rate percent\w* pct "
    "avg average min max balance ltv"
)
# The parts of an event that describe its user or device, and not what was done.
CONTEXT = Names(
    "set(_once)? (user|person)_properties user_ltv traits context device geo privacy_info app_info"
)
CURRENCY = Names("currency(_code)?")
STATUS = Names("((order|payment|financial)_)?(status|state)")
IDENTIFIER = Names(r"(.*_)?(id|uuid|index|code|zip) column_\d+ unnamed_\d+ row week month year")
DATE = Names(r"(.*_)?(at|date|timestamp) day")
PROBABILITY = Names("p_.* propensit(y|ies)(_score)? (action_)?prob(ability)? pscore")
PEOPLE = Names("(n_|num_|total_|unique_)?(users|visitors|recipients) n sample_size")
_LOSS = "costs?|cogs|expenses?|discounts?|coupons?|vouchers?|rebates?|cashback|ads?_spend"
_COST = f"{_LOSS}|shipping|freight|postage|tax|taxes|vat|fees?|commissions?"
# As in `revenue_before_tax`, which is neither a cost nor from before the exposure.
_TERMS = rf"_(before|after|pre|post|ex|(ex|in)cl\w*|inc|with(out)?|net_of)_({_COST}|refund)"
COST = Names.with_words(_COST, unless=_TERMS)
BEFOREHAND = Names.with_words(
    r"pre pre(period|test|exp\w*) prior prev previous before past history historical baseline "
    r"recency tenure age newbie covariate last(?!_(click|touch)) lag\w* ago lifetime ytd "
    r"(days|weeks|months|years)_since at_(signup|exposure|assignment|start) predicted forecast\w*",
    unless=_TERMS,
)
_TIME_UNIT = "ms|millis|milliseconds|secs?|seconds|mins|minutes|hrs|hours|days|weeks"
_WAIT = (
    rf"(time|{_TIME_UNIT})_(to|until|till)|(load|response)_(time|{_TIME_UNIT})"
    r"|latency|ttfb|delay|wait|waiting"
)
# A number before the unit makes a window, as in `revenue_30_days`.
DURATION = Names(
    rf"(.*_)?({_WAIT}|duration|elapsed|time_(on|in|spent))(_.*)? (.*_)?time "
    rf"(.*\D_)?({_TIME_UNIT}) ({_TIME_UNIT})_\D.*"
)
LESS_IS_BETTER = Names.with_words(f"{_LOSS} {_WAIT}", unless=_TERMS)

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
_GOALS = (
    rf"reward|outcome {_MONEY} {_PURCHASE} conver\w*|subscribed?|subscription|sign_?up|signed_up "
    r"retention|retained|returned checkout|cart|lead click\w* visit\w*"
)
GOAL = Names.with_words(_GOALS)
_GOAL_WORD = Names(_GOALS + " signed sign up")
# Words that leave a goal what it is: `total_revenue_usd`, `has_converted`, `retention_d7`.
_FILLER = Names(
    r"total sum net gross value count n num of is has did made any flag completed? placed post "
    r"after within in days? weeks? [dw]?\d+[dhw]? day\d+ usd eur gbp cents user"
)
PURCHASE = Names.with_words(f"{_MONEY}|{_PURCHASE}")
YES_OR_NO = Names("(is|has|did)_.* converted purchased bought clicked retained subscribed churned")
HARM = Names.with_words(
    r"refund\w* cancel\w* churn\w* unsubscrib\w* errors? fail\w* crash\w* bounce\w* latency "
    r"complain\w* chargebacks? exception abandon\w* uninstall\w* declined fraud\w* not non never",
    unless=_TERMS,
)
# A step on the way to a goal, such as `order_viewed` or `payment_info_entered`.
PRELUDE = Names.with_words(r"view\w* start\w* begin info updated add added remove removed")
AUTOMATIC = Names(
    r"(page|screen)_?views? pages? screens? session_start first_(visit|open) user_engagement "
    r"scroll (app|os)_(update|remove) application_(opened|backgrounded|installed|updated)"
)

# Arms
CONTROL = Names(r"(control|ctrl)(_(group|arm|variant|\w|\d+))? (\w|\d+)_(control|ctrl)")
BASELINE = Names(
    r"control (.*_)?(control|ctrl)(_.*)? current original baseline default holdout old "
    r"false off disabled no(_.*)? none"
)
SWITCH_ON = Names("true on enabled yes")
NOT_ENROLLED = Names("excluded ineligible unassigned not_(enrolled|in_experiment)")


def may_name_an_arm(path: str) -> bool:
    return leaf(path) in ARM or leaf(path) in MAYBE_ARM


def is_plain_goal(name: str) -> bool:
    """Whether it names a goal and nothing else, as `revenue` does and `gift_revenue` does not."""
    words = snake_case(name).split("_")
    return name in GOAL and all(word in _GOAL_WORD or word in _FILLER for word in words)
