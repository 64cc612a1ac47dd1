"""How a community sends its e-mail. The password is no part of it."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from settlement.model.base import Count, Model


class MailSettings(Model):
    """The mail server, and what each message says besides its documents."""

    model_config = ConfigDict(coerce_numbers_to_str=True, str_max_length=200)

    server: str = Field("", description="The SMTP server's name. There is no default.")
    port: Annotated[Count, Field(ge=1, le=65535)] | None = Field(
        None, description="By default 587, or 465 for `tls`, or 25 for `none`."
    )
    security: Literal["starttls", "tls", "none"] | None = Field(
        None, description="By default `starttls`, or `tls` on port 465. `none` allows no login."
    )
    user: str = Field("", description="The name to log in with, if the server asks for one.")
    sender: str = Field("", description="The address that mail is from; by default `email`.")
    url: str = Field("", description="The dashboard's address, for the members' private links.")
