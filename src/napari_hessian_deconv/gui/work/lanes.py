"""Released names."""

# ruff: noqa: F401
from .workers import CancelToken as Ticket
from .workers import Mailbox, Messages, reporter
from .workers import Throttle as Pace
from .workers import Work as Task
from .workers import Worker as Lane
