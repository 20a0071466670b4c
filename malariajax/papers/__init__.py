"""The source papers' numerical studies, run again. One module a paper, each with `rerun`."""

PAPERS = {
    "osman": "Osman, Ebenezer and Adu 2018",
    "sitrs": "The SITRS paper",
    "otieno": "Otieno, Koske and Mutiso 2016",
    "okosun": "Okosun 2010",
    "workalemahu": "Workalemahu 2018",
}
