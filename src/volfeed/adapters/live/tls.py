"""TLS for a client, which always checks the server's certificate and name."""

import ssl

from volfeed.config.venues import Tls
from volfeed.errors import InputError


def tls_context(settings: Tls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(f"the TLS files cannot be used: {error}") from None
    return context
