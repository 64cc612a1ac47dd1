from tests.cli.driver import in_empty_folder  # noqa: F401
from tests.invoicing.bank_files import checked_payment_files  # noqa: F401
from tests.invoicing.office import on_a_fixed_day  # noqa: F401
