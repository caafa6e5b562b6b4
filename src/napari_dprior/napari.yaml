name: napari-dprior
display_name: DPrior Deblur
visibility: public
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-dprior.deblur
      title: Remove an unknown blur
      python_name: napari_dprior.viewer.widgets.entries:Deblur
    - id: napari-dprior.apply_kernel
      title: Apply a kernel or a measured PSF
      python_name: napari_dprior.viewer.widgets.entries:ApplyKernel
    - id: napari-dprior.blur_map
      title: Show where an image is blurred
      python_name: napari_dprior.viewer.widgets.blur_map_widget:BlurMapWidget
    - id: napari-dprior.measure_psf
      title: Measure the PSF from a stack of beads
      python_name: napari_dprior.viewer.widgets.entries:MeasurePsf
    - id: napari-dprior.sections
      title: Compare a result with its source in sections and profiles
      python_name: napari_dprior.viewer.widgets.sections_widget:SectionsWidget
    - id: napari-dprior.batch
      title: Deblur a folder with a protocol
      python_name: napari_dprior.viewer.widgets.batch_widget:BatchWidget
    - id: napari-dprior.read
      title: Open an image with its calibration
      python_name: napari_dprior.viewer.reader:get_reader
    - id: napari-dprior.write
      title: Save images with their scale, units and record
      python_name: napari_dprior.viewer.writer:write_layers
    - id: napari-dprior.sample_fluorescence
      title: Open dim fluorescence in two channels
      python_name: napari_dprior.viewer.samples:fluorescence
    - id: napari-dprior.sample_stack
      title: Open a widefield z-stack
      python_name: napari_dprior.viewer.samples:stack
    - id: napari-dprior.sample_beads
      title: Open two-colour beads and a specimen under the same microscope
      python_name: napari_dprior.viewer.samples:beads
    - id: napari-dprior.sample_photograph
      title: Open a shaken photograph
      python_name: napari_dprior.viewer.samples:photograph
    - id: napari-dprior.sample_micrograph
      title: Open a defocused micrograph
      python_name: napari_dprior.viewer.samples:micrograph
    - id: napari-dprior.sample_text
      title: Open shaken text
      python_name: napari_dprior.viewer.samples:text
    - id: napari-dprior.sample_clock
      title: Open a clock with real motion blur
      python_name: napari_dprior.viewer.samples:clock
    - id: napari-dprior.sample_rotation
      title: Open a photograph from a rolling camera
      python_name: napari_dprior.viewer.samples:rotation
  readers:
    - command: napari-dprior.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.stk", "*.svs", "*.zarr",
         "*.ndpi", "*.qptiff", "*.scn", "*.bif", "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d",
         "*.ims", "*.ics", "*.oir", "*.oib", "*.oif"]
  writers:
    - command: napari-dprior.write
      display_name: with calibration
      layer_types: ["image+"]
      # A claim on .tif, .png or .jpg could win over napari's own writer, in anyone's script.
      filename_extensions: [".ome.tif", ".ome.tiff", ".ome.zarr", ".zarr"]
  widgets:
    - command: napari-dprior.deblur
      display_name: Deblur
    - command: napari-dprior.apply_kernel
      display_name: Apply kernel
    - command: napari-dprior.blur_map
      display_name: Blur map
    - command: napari-dprior.measure_psf
      display_name: Measure PSF
    - command: napari-dprior.sections
      display_name: Sections
    - command: napari-dprior.batch
      display_name: Batch
  menus:
    napari/layers/filter:
      - command: napari-dprior.deblur
      - command: napari-dprior.apply_kernel
    napari/layers/measure:
      - command: napari-dprior.blur_map
      - command: napari-dprior.measure_psf
      - command: napari-dprior.sections
  sample_data:
    - command: napari-dprior.sample_fluorescence
      key: fluorescence
      display_name: Fluorescence (simulated, two dim channels)
    - command: napari-dprior.sample_stack
      key: stack
      display_name: Z-stack (simulated widefield)
    - command: napari-dprior.sample_beads
      key: beads
      display_name: Beads and their specimen (simulated widefield, two colours)
    - command: napari-dprior.sample_photograph
      key: photograph
      display_name: Photograph (simulated shake)
    - command: napari-dprior.sample_micrograph
      key: micrograph
      display_name: Micrograph (simulated defocus)
    - command: napari-dprior.sample_text
      key: text
      display_name: Text (simulated shake)
    - command: napari-dprior.sample_clock
      key: clock
      display_name: Clock (real motion blur)
    - command: napari-dprior.sample_rotation
      key: rotation
      display_name: Photograph (simulated rotation, for non-uniform mode)
