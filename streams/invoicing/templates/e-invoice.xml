<?xml version="1.0" encoding="UTF-8"?>
{% macro day(tag, value) %}
<ram:{{ tag }}><udt:DateTimeString format="102">{{ value.strftime("%Y%m%d") }}</udt:DateTimeString></ram:{{ tag }}>
{%- endmacro %}
{% macro period(span) %}
<ram:BillingSpecifiedPeriod>{{ day("StartDateTime", span[0]) }}{{ day("EndDateTime", span[1]) }}</ram:BillingSpecifiedPeriod>
{%- endmacro %}
{% macro party(tag, who) %}
<ram:{{ tag }}>
      <ram:ID>{{ record.community if who is sameas view.community else record.member }}</ram:ID>
      <ram:Name>{{ who.name }}</ram:Name>
      {% if siren_of(who) %}
      <ram:SpecifiedLegalOrganization><ram:ID schemeID="0002">{{ siren_of(who) }}</ram:ID></ram:SpecifiedLegalOrganization>
      {% elif who.registry_number %}
      <ram:SpecifiedLegalOrganization><ram:ID>{{ who.registry_number }}</ram:ID></ram:SpecifiedLegalOrganization>
      {% endif %}
      <ram:PostalTradeAddress>
        <ram:PostcodeCode>{{ who.postcode }}</ram:PostcodeCode>
        <ram:LineOne>{{ who.street }}</ram:LineOne>
        <ram:CityName>{{ who.city }}</ram:CityName>
        <ram:CountryID>{{ who.country }}</ram:CountryID>
      </ram:PostalTradeAddress>
      {% if siren_of(who) %}
      <ram:URIUniversalCommunication><ram:URIID schemeID="0225">{{ siren_of(who) }}</ram:URIID></ram:URIUniversalCommunication>
      {% elif who.email %}
      <ram:URIUniversalCommunication><ram:URIID schemeID="EM">{{ who.email }}</ram:URIID></ram:URIUniversalCommunication>
      {% endif %}
      {% if who.vat_id and not tax.is_outside_vat %}
      <ram:SpecifiedTaxRegistration><ram:ID schemeID="VA">{{ who.vat_id }}</ram:ID></ram:SpecifiedTaxRegistration>
      {% endif %}
      {% if tax.sellers_tax_number and who is sameas view.seller %}
      <ram:SpecifiedTaxRegistration><ram:ID schemeID="FC">{{ tax.sellers_tax_number }}</ram:ID></ram:SpecifiedTaxRegistration>
      {% endif %}
    </ram:{{ tag }}>
{%- endmacro %}
{% set record = view.record %}
<rsm:CrossIndustryInvoice xmlns:rsm="urn:un:unece:uncefact:data:standard:CrossIndustryInvoice:100"
  xmlns:ram="urn:un:unece:uncefact:data:standard:ReusableAggregateBusinessInformationEntity:100"
  xmlns:qdt="urn:un:unece:uncefact:data:standard:QualifiedDataType:100"
  xmlns:udt="urn:un:unece:uncefact:data:standard:UnqualifiedDataType:100">
<rsm:ExchangedDocumentContext>
  {% if billing_mode %}
  <ram:BusinessProcessSpecifiedDocumentContextParameter><ram:ID>{{ billing_mode }}</ram:ID></ram:BusinessProcessSpecifiedDocumentContextParameter>
  {% endif %}
  <ram:GuidelineSpecifiedDocumentContextParameter><ram:ID>urn:cen.eu:en16931:2017</ram:ID></ram:GuidelineSpecifiedDocumentContextParameter>
</rsm:ExchangedDocumentContext>
<rsm:ExchangedDocument>
  <ram:ID>{{ record.number }}</ram:ID>
  <ram:TypeCode>{{ type_code }}</ram:TypeCode>
  {{ day("IssueDateTime", record.date) }}
  {% for code, note in notes %}
  <ram:IncludedNote><ram:Content>{{ note }}</ram:Content>{% if code %}<ram:SubjectCode>{{ code }}</ram:SubjectCode>{% endif %}</ram:IncludedNote>
  {% endfor %}
</rsm:ExchangedDocument>
<rsm:SupplyChainTradeTransaction>
  {% for line in lines %}
  <ram:IncludedSupplyChainTradeLineItem>
    <ram:AssociatedDocumentLineDocument><ram:LineID>{{ loop.index }}</ram:LineID></ram:AssociatedDocumentLineDocument>
    <ram:SpecifiedTradeProduct>
      <ram:Name>{{ line.name }}</ram:Name>
      {% if line.details %}
      <ram:Description>{{ line.details }}</ram:Description>
      {% endif %}
    </ram:SpecifiedTradeProduct>
    <ram:SpecifiedLineTradeAgreement>
      <ram:NetPriceProductTradePrice><ram:ChargeAmount>{{ line.price }}</ram:ChargeAmount></ram:NetPriceProductTradePrice>
    </ram:SpecifiedLineTradeAgreement>
    <ram:SpecifiedLineTradeDelivery><ram:BilledQuantity unitCode="{{ line.unit }}">{{ line.quantity }}</ram:BilledQuantity></ram:SpecifiedLineTradeDelivery>
    <ram:SpecifiedLineTradeSettlement>
      <ram:ApplicableTradeTax>
        <ram:TypeCode>VAT</ram:TypeCode>
        <ram:CategoryCode>{{ line.category }}</ram:CategoryCode>
        {% if not tax.is_outside_vat %}
        <ram:RateApplicablePercent>{{ line.rate }}</ram:RateApplicablePercent>
        {% endif %}
      </ram:ApplicableTradeTax>
      {{ period(line.span) }}
      <ram:SpecifiedTradeSettlementLineMonetarySummation><ram:LineTotalAmount>{{ line.amount }}</ram:LineTotalAmount></ram:SpecifiedTradeSettlementLineMonetarySummation>
    </ram:SpecifiedLineTradeSettlement>
  </ram:IncludedSupplyChainTradeLineItem>
  {% endfor %}
  <ram:ApplicableHeaderTradeAgreement>
    {{ party("SellerTradeParty", view.seller) }}
    {{ party("BuyerTradeParty", view.buyer) }}
  </ram:ApplicableHeaderTradeAgreement>
  <ram:ApplicableHeaderTradeDelivery>
    <ram:ActualDeliverySupplyChainEvent>{{ day("OccurrenceDateTime", view.span[1]) }}</ram:ActualDeliverySupplyChainEvent>
  </ram:ApplicableHeaderTradeDelivery>
  <ram:ApplicableHeaderTradeSettlement>
    {% if means == 59 %}
    <ram:CreditorReferenceID>{{ view.community.creditor_id }}</ram:CreditorReferenceID>
    {% endif %}
    <ram:PaymentReference>{{ view.reference }}</ram:PaymentReference>
    <ram:InvoiceCurrencyCode>{{ record.currency }}</ram:InvoiceCurrencyCode>
    {% if means %}
    <ram:SpecifiedTradeSettlementPaymentMeans>
      <ram:TypeCode>{{ means }}</ram:TypeCode>
      {% if means == 59 %}
      <ram:PayerPartyDebtorFinancialAccount><ram:IBANID>{{ view.member.iban }}</ram:IBANID></ram:PayerPartyDebtorFinancialAccount>
      {% elif means == 30 %}
      <ram:PayeePartyCreditorFinancialAccount><ram:IBANID>{{ view.community.iban }}</ram:IBANID></ram:PayeePartyCreditorFinancialAccount>
      {% endif %}
    </ram:SpecifiedTradeSettlementPaymentMeans>
    {% endif %}
    {% for part in breakdown %}
    <ram:ApplicableTradeTax>
      <ram:CalculatedAmount>{{ part.tax }}</ram:CalculatedAmount>
      <ram:TypeCode>VAT</ram:TypeCode>
      {% if part.reason %}
      <ram:ExemptionReason>{{ part.reason }}</ram:ExemptionReason>
      {% endif %}
      <ram:BasisAmount>{{ part.base }}</ram:BasisAmount>
      <ram:CategoryCode>{{ part.category }}</ram:CategoryCode>
      {% if tax.exemption_code %}
      <ram:ExemptionReasonCode>{{ tax.exemption_code }}</ram:ExemptionReasonCode>
      {% endif %}
      {% if not tax.is_outside_vat %}
      <ram:RateApplicablePercent>{{ part.rate }}</ram:RateApplicablePercent>
      {% endif %}
    </ram:ApplicableTradeTax>
    {% endfor %}
    {{ period(view.span) }}
    <ram:SpecifiedTradePaymentTerms>
      <ram:Description>{{ view.payment_terms }}</ram:Description>
      {{ day("DueDateDateTime", view.due_date) }}
      {% if means == 59 %}
      <ram:DirectDebitMandateID>{{ view.member.mandate }}</ram:DirectDebitMandateID>
      {% endif %}
    </ram:SpecifiedTradePaymentTerms>
    <ram:SpecifiedTradeSettlementHeaderMonetarySummation>
      <ram:LineTotalAmount>{{ amount(record.net_micros) }}</ram:LineTotalAmount>
      <ram:TaxBasisTotalAmount>{{ amount(record.net_micros) }}</ram:TaxBasisTotalAmount>
      <ram:TaxTotalAmount currencyID="{{ record.currency }}">{{ amount(record.vat_micros) }}</ram:TaxTotalAmount>
      <ram:GrandTotalAmount>{{ amount(record.gross_micros) }}</ram:GrandTotalAmount>
      {% if view.paid_micros %}
      <ram:TotalPrepaidAmount>{{ amount(view.paid_micros) }}</ram:TotalPrepaidAmount>
      {% endif %}
      <ram:DuePayableAmount>{{ amount(view.payable_micros) }}</ram:DuePayableAmount>
    </ram:SpecifiedTradeSettlementHeaderMonetarySummation>
    {% for number, issued in view.earlier %}
    <ram:InvoiceReferencedDocument>
      <ram:IssuerAssignedID>{{ number }}</ram:IssuerAssignedID>
      <ram:FormattedIssueDateTime><qdt:DateTimeString format="102">{{ issued.strftime("%Y%m%d") }}</qdt:DateTimeString></ram:FormattedIssueDateTime>
    </ram:InvoiceReferencedDocument>
    {% endfor %}
  </ram:ApplicableHeaderTradeSettlement>
</rsm:SupplyChainTradeTransaction>
</rsm:CrossIndustryInvoice>
