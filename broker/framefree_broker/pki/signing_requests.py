"""A site makes its own private keys, and hands over only their public halves."""

import base64
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from framefree_broker.pki.certificates import new_tls_key
from framefree_broker.pki.enrolment import EnrolmentFile, pem_of, write_key
from framefree_shared.config.certificates import TLS_KEY
from framefree_shared.config.credentials import SIGNING_KEY, public_key_of
from framefree_shared.errors import InputError
from framefree_shared.models import Name
from framefree_shared.protocol.keys import Identity, PublicKey, Scheme, new_key

# New keys wait here, so the node runs on with the old ones until their bundle comes.
PENDING = "next"


class Request(EnrolmentFile):
    """A site's request that the authority certify its new public keys."""

    format: Literal[1]
    name: Name
    signing_key: str
    tls_request: str
    proof: str  # that the signing key's holder asks for this name and this certificate

    def keys(self) -> tuple[PublicKey, ec.EllipticCurvePublicKey]:
        """Return the public signing key and TLS key, once both signatures are verified."""
        try:
            signing = public_key_of(self.signing_key.encode())
            asked = x509.load_pem_x509_csr(self.tls_request.encode())
            tls, claim = asked.public_key(), (self.name + self.tls_request).encode()
            proven = signing.signed(claim, base64.b64decode(self.proof), "request")
            if proven and asked.is_signature_valid and isinstance(tls, ec.EllipticCurvePublicKey):
                return signing, tls
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            pass
        raise InputError(
            f"The request of {self.name} is not signed by its keys. Ask for a new one."
        )


def make_request(folder: Path, name: str, scheme: Scheme) -> Request:
    """Make new private keys in the folder's pending area, and return the request for them."""
    identity, tls = Identity(name, new_key(scheme), {}), new_tls_key()
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    asked = pem_of(builder.sign(tls, hashes.SHA256())).decode()
    proof = base64.b64encode(identity.sign((name + asked).encode(), "request")).decode()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_key(folder / PENDING / SIGNING_KEY, identity.key)
    write_key(folder / PENDING / TLS_KEY, tls)
    signing_key = identity.public.pem().decode()
    return Request(format=1, name=name, signing_key=signing_key, tls_request=asked, proof=proof)
