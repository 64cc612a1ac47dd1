"""Declare the embedded e-invoice in a PDF's XMP metadata, which Typst cannot do."""

import io

from pypdf import PdfReader
from pypdf.generic import NameObject, NumberObject

_NAMESPACE = "urn:factur-x:pdfa:CrossIndustryDocument:invoice:1p0#"
_PROPERTIES = {
    "DocumentType": "INVOICE",
    "DocumentFileName": "factur-x.xml",
    "Version": "1.0",
    "ConformanceLevel": "EN 16931",
}


def with_factur_x_metadata(pdf: bytes) -> bytes:
    """Add Factur-X metadata to a PDF as an incremental update, which is faster than rewriting."""
    reader, trailer = PdfReader(io.BytesIO(pdf)), io.BytesIO()
    metadata, pdf = reader.root_object.raw_get("/Metadata"), pdf + b"\n"
    number, xmp = metadata.idnum, _extended_xmp(metadata.get_object().get_data())
    previous_table = int(pdf.rpartition(b"startxref")[2].split()[0])
    reader.trailer[NameObject("/Prev")] = NumberObject(previous_table)
    reader.trailer.write_to_stream(trailer)
    head = b"%d 0 obj\n<</Type/Metadata/Subtype/XML/Length %d>>\n" % (number, len(xmp))
    body = b"%b%bstream\n%b\nendstream\nendobj\n" % (pdf, head, xmp)
    table = b"xref\n0 1\n0000000000 65535 f \n%d 1\n%010d 00000 n \n" % (number, len(pdf))
    end = b"trailer\n%b\nstartxref\n%d\n%%%%EOF\n" % (trailer.getvalue(), len(body))
    return body + table + end


def _extended_xmp(xmp: bytes) -> bytes:
    """Add the Factur-X properties to XMP metadata, with the extension schema that PDF/A requires.

    An XML library would move the namespaces to the root, and veraPDF then rejects the file.
    """
    described = "".join(
        _resource(
            "pdfaProperty", name=name, valueType="Text", category="external", description=name
        )
        for name in _PROPERTIES
    )
    schema = _resource(
        "pdfaSchema",
        schema="Factur-X",
        namespaceURI=_NAMESPACE,
        prefix="fx",
        property=f"<rdf:Seq>{described}</rdf:Seq>",
    )
    values = _elements("fx", _PROPERTIES)
    additions = {
        "</rdf:Bag></pdfaExtension:schemas>": schema,
        "</rdf:RDF>": f'<rdf:Description rdf:about="" xmlns:fx="{_NAMESPACE}">{values}'
        "</rdf:Description>",
    }
    for end, addition in additions.items():
        place = xmp.rindex(end.encode())
        xmp = xmp[:place] + addition.encode() + xmp[place:]
    return xmp


def _resource(prefix: str, /, **values: str) -> str:
    return f'<rdf:li rdf:parseType="Resource">{_elements(prefix, values)}</rdf:li>'


def _elements(prefix: str, values: dict[str, str]) -> str:
    return "".join(f"<{prefix}:{name}>{value}</{prefix}:{name}>" for name, value in values.items())
