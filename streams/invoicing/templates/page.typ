// All content arrives as JSON strings, which Typst never reads as markup.
#let page-data = json(bytes(sys.inputs.page))
#let soft = text.with(size: 8.5pt, fill: luma(80))
#let lines(texts) = texts.join(linebreak())
#let has-bill = page-data.qr_bill != none

#set document(title: page-data.title)
#set text(size: 10.5pt, lang: page-data.language, font: ("Libertinus Serif", "DejaVu Sans Mono"))
#set page(
  paper: "a4",
  margin: (x: 22mm, top: 18mm, bottom: 20mm),
  footer: context if counter(page).final().first() > 1 and not has-bill {
    align(right, soft[#page-data.title · #counter(page).display("1/1", both: true)])
  },
)

#if page-data.e_invoice != none {
  pdf.attach(
    "factur-x.xml",
    bytes(page-data.e_invoice),
    relationship: "alternative",
    mime-type: "text/xml",
    description: "Factur-X",
  )
}

// An id or a name without spaces may break anywhere, if it is too long for its place.
#let breakable(words) = {
  show regex("\S{28,}"): long => long.text.clusters().join(box())
  words
}

#grid(
  columns: (auto, 1fr),
  column-gutter: 8mm,
  block(height: 29mm, if page-data.logo != () {
    box(width: 55mm, align(left, image(bytes(page-data.logo), height: 22mm, fit: "contain")))
  }),
  pad(bottom: 4mm, align(right, breakable[
    #strong(page-data.community.first()) \
    #soft(lines(page-data.community.slice(1)))
  ])),
)
#grid(
  columns: (1fr, 80mm),
  column-gutter: 8mm,
  breakable(lines(page-data.member)),
  align(right, grid(
    columns: 2,
    align: left,
    column-gutter: 3mm,
    row-gutter: 0.65em,
    ..page-data.facts.map(((name, value)) => (text(fill: luma(80), name), breakable(value))).flatten(),
  )),
)

#v(8mm)
#text(size: 15pt, weight: "bold", page-data.title)

#let rule = table.hline(stroke: 0.4pt)
#let total(row) = (table.cell(colspan: 4, row.first()), row.last())
#if page-data.header != () { table(
  columns: (1fr, auto, auto, auto, auto),
  align: (left, right, right, right, right),
  stroke: none,
  inset: (x, _) => (left: if x == 0 { 0pt } else { 5mm }, right: 0pt, y: 1.5mm),
  table.header(..page-data.header.map(soft), rule),
  ..page-data.lines.map(((label, details, ..figures)) => (
    breakable(if details == "" { label } else [#label \ #soft(details)]),
    ..figures,
  )).flatten(),
  rule,
  ..page-data.sums.map(total).flatten(),
  rule,
  ..total(page-data.total.map(strong)),
) }

#for remark in page-data.remarks { par(remark) }
#if page-data.own_text != "" { par(breakable(lines(page-data.own_text.split("\n")))) }

#let chart(data) = {
  let (width, height) = (100mm, 20mm)
  let step = width / data.bars.len()
  soft(data.title)
  block(above: 2mm, width: width, height: height + 5mm, {
    place(curve(
      fill: rgb("#1f9d6e"),
      ..data.bars.enumerate().map(((number, part)) => (
        curve.move(((number + 0.15) * step, height)),
        curve.line((0pt, -part * height), relative: true),
        curve.line((0.7 * step, 0pt), relative: true),
        curve.line((0pt, part * height), relative: true),
        curve.close(mode: "straight"),
      )).flatten(),
    ))
    for y in (0pt, height) { place(dy: y, line(length: width, stroke: 0.3pt + luma(160))) }
    place(dx: width + 1.5mm, dy: -1mm, soft(data.top))
    place(dy: height + 1.5mm, box(width: width, soft[#data.first #h(1fr) #data.last]))
  })
}

#v(4mm)
#block(breakable: false, grid(
  columns: (1fr, auto),
  if page-data.chart != none { chart(page-data.chart) },
  if page-data.code != none {
    align(center)[#image(bytes(page-data.code), width: 32mm) #v(-4mm) #soft(page-data.scan)]
  },
))

#if has-bill {
  // The Swiss QR-bill needs the whole lower 105 mm of a page.
  block(height: 86mm, breakable: false)
  place(bottom + left, dx: -22mm, dy: 20mm, image(bytes(page-data.qr_bill), width: 210mm))
}
