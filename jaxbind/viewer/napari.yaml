name: jaxbind-clm
display_name: jaxbind-clm
categories: [Annotation, Segmentation]
contributions:
  commands:
    - id: jaxbind-clm.annotate
      title: Teach a cell model by correcting it
      python_name: jaxbind.viewer.panel:Panel
  widgets:
    - command: jaxbind-clm.annotate
      display_name: Annotate
