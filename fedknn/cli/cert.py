"""`cert request`, `install`, `trust`, `reinstate` and `show`, for any member."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedknn.cli import example, group, note, warn
from fedknn.cli.flags import Config
from fedknn.errors import InputError
from fedknn.text import columns, printable

if TYPE_CHECKING:
    from fedknn.pki.credentials import TlsFiles


def commands(program: str, default: Path, tls_files: Callable[[Path], "TlsFiles"]) -> typer.Typer:
    app = group("Get, install and inspect this member's certificate.")

    @app.command(epilog=example(f"{program} cert request --out north.csr"))
    def request(
        out: Annotated[Path, typer.Option(help="Where to write the request.")] = Path("request.csr"),
        new_key: Annotated[bool, typer.Option("--new-key", help="Replace the key when the certificate comes.")] = False,
        dns_name: Annotated[str | None, typer.Option(help="The name to ask an institution's CA for.")] = None,
        config: Config = default,
    ) -> None:
        """Write a request for the CA, making a private key first if there is none."""
        from fedknn import files
        from fedknn.pki import certificates, enrolment

        if out.exists() and enrolment.request_in(out) is None:
            raise InputError(f"{out} exists and is not a request. Choose another --out.")
        tls = tls_files(config)
        signing_request = enrolment.request(tls, replace_key=new_key, dns_name=dns_name)
        files.replace(out, signing_request.public_bytes(certificates.PEM))
        fingerprint = certificates.key_fingerprint(signing_request.public_key())
        if new_key and tls.certificate.exists():
            _explain_new_key(program, fingerprint)
        note(f"Send {out} to the CA's operator. It holds no secret. Tell them this by another route:")
        print(f"key fingerprint {fingerprint}")

    @app.command(
        epilog=example(f"""
        {program} cert install north.pem
        {program} cert install north.cer chain.p7b --ca-fingerprint 3fa1...
        {program} cert install revoked.pem
        """)
    )
    def install(
        sources: Annotated[
            list[Path], typer.Argument(metavar="FILE...", help="Certificates or revocation lists: PEM, DER or .p7b.")
        ],
        ca_fingerprint: Annotated[str | None, typer.Option(help="Needed the first time that a CA is trusted.")] = None,
        config: Config = default,
    ) -> None:
        """Check and install what came from the CA. A running server picks it up by itself."""
        from fedknn.pki import certificates, enrolment, revocation

        tls = tls_files(config)
        lists = [path for path in sources if revocation.lists_in(path)]
        if others := [path for path in sources if path not in lists]:
            leaf = enrolment.install_certificate(tls, others, ca_fingerprint)
            names = ", ".join(sorted(certificates.dns_names(leaf)))
            print(printable(f"Installed the certificate for {names}, valid until {leaf.not_valid_after_utc:%Y-%m-%d}."))
        if lists:
            installed = enrolment.install_revocations(tls, *lists)
            revoked = enrolment.all_revoked(tls)
            print(f"Installed. Certificates revoked: {len(revoked)}.")
            if unlisted := revoked - revocation.revoked_in(installed):
                note(f"The lists no longer name {len(unlisted)} of them, which stay revoked until `cert reinstate`.")
            warn(*revocation.overdue(installed))

    @app.command(epilog=example(f"{program} cert trust north-root.cer --ca-fingerprint 3fa1..."))
    def trust(
        file: Annotated[Path, typer.Argument(help="The CA's certificate.")],
        ca_fingerprint: Annotated[str, typer.Option(help="Its SHA-256 fingerprint, by another route than the file.")],
        config: Config = default,
    ) -> None:
        """Trust another member's CA as well. It can then issue a certificate in any name."""
        from fedknn.pki import enrolment

        authority = enrolment.install_authority(tls_files(config), file, ca_fingerprint)
        print(printable(f"Now trusting {authority.subject.rfc4514_string()}."))

    @app.command(epilog=example(f"{program} cert reinstate ada.pem\n{program} cert reinstate --serial 5f3a..."))
    def reinstate(
        file: Annotated[Path | None, typer.Argument(help="The certificate.")] = None,
        serial: Annotated[
            str | None, typer.Option(metavar="HEX", help="Its serial number, in place of a file.")
        ] = None,
        config: Config = default,
    ) -> None:
        """Trust a revoked certificate again, after its CA has taken it off the list."""
        from fedknn.pki import certificates, enrolment

        if file is not None and serial is None:
            issuer, number = certificates.serial(certificates.read_certificates(file)[0])
            enrolment.reinstate(tls_files(config), number, issuer)
        elif file is None and serial is not None:
            enrolment.reinstate(tls_files(config), _serial_number(serial))
        else:
            raise InputError("Give either the certificate's file, or --serial.")
        print("Reinstated. A list that names the certificate will revoke it again.")

    @app.command()
    def show(config: Config = default) -> None:
        """Show the installed certificate's name, expiry and fingerprints."""
        from fedknn.pki import certificates, revocation

        tls = tls_files(config)
        leaf = certificates.read_certificates(tls.certificate)[0]
        rows = [
            ["name", ", ".join(sorted(certificates.dns_names(leaf)))],
            ["expires", f"{leaf.not_valid_after_utc:%Y-%m-%d}"],
            ["key fingerprint", certificates.key_fingerprint(leaf.public_key())],
            *(["CA fingerprint", certificates.fingerprint(ca)] for ca in certificates.read_certificates(tls.ca)),
        ]
        print(columns(rows))
        warn(certificates.expiry_warning("This", leaf.not_valid_after_utc))
        if tls.revocations.exists():
            warn(*revocation.overdue(revocation.lists_in(tls.revocations)))

    return app


def _serial_number(written: str) -> int:
    try:
        return int(written.replace(":", "").replace(" ", ""), 16)
    except ValueError:
        raise InputError(f"{written!r} is not a serial number in hex.") from None


def _explain_new_key(program: str, fingerprint: str) -> None:
    if program == "site-agent":
        warn("sites that share noise with this one list its key. They stop sharing once the new key is installed.")
        note("After `cert install`, each of them, and this site, must put the new fingerprint in [privacy.shared].")
        return
    warn("a site or hub that lists this member's key refuses the new one. Keep this order, or queries will stop.")
    note("1. Tell each site's steward (an analyst: each hub's operator) the new fingerprint, by another route.")
    note("2. Each of them runs this, at a hub with `coordinator`, and reloads:")
    note(f"   site-agent admit NAME --key-fingerprint {fingerprint} --keep-old-key 14")
    note("3. When all have done so, and within those 14 days, run `cert install` here. Until then the old key serves.")
    note("A member on 0.3.0 or older accepts one key only. Upgrade it first, or have it change the key at step 3.")
