name: jaxbind-clm
display_name: jaxbind-clm
categories: [Annotation, Segmentation]
contributions:
  commands:
    - id: jaxbind-clm.annotate
      title: Train a cell model by correcting it
      python_name: jaxbind.viewer.panel:Panel
    - id: jaxbind-clm.results
      title: Look at a folder of results
      python_name: jaxbind.viewer.browser:Browser
  widgets:
    - command: jaxbind-clm.annotate
      display_name: Annotate
    - command: jaxbind-clm.results
      display_name: Results
