name: napari-hessian-deconv
display_name: Hessian Deconvolution
visibility: public
categories: ["Image Processing", "IO", "Dataset"]
contributions:
  commands:
    - id: napari-hessian-deconv.dock
      title: Deconvolve
      python_name: napari_hessian_deconv.gui.dock:Dock
    - id: napari-hessian-deconv.read
      title: Open a microscopy image with its calibration
      python_name: napari_hessian_deconv.gui.plugin.reader:get_reader
    - id: napari-hessian-deconv.write
      title: Save an image with its calibration
      python_name: napari_hessian_deconv.gui.plugin.writer:write_layers
    - id: napari-hessian-deconv.filaments_2d
      title: Simulated filaments in 2-D
      python_name: napari_hessian_deconv.gui.plugin.samples:filaments_2d
    - id: napari-hessian-deconv.filaments_3d
      title: Simulated filaments in 3-D
      python_name: napari_hessian_deconv.gui.plugin.samples:filaments_3d
    - id: napari-hessian-deconv.vesicles_2d
      title: Simulated vesicles in 2-D
      python_name: napari_hessian_deconv.gui.plugin.samples:vesicles_2d
    - id: napari-hessian-deconv.vesicles_3d
      title: Simulated vesicles in 3-D
      python_name: napari_hessian_deconv.gui.plugin.samples:vesicles_3d
    - id: napari-hessian-deconv.lattice_3d
      title: Simulated stage scan of a light sheet
      python_name: napari_hessian_deconv.gui.plugin.samples:lattice_3d
    - id: napari-hessian-deconv.sted_2d
      title: Simulated STED image
      python_name: napari_hessian_deconv.gui.plugin.samples:sted_2d
    - id: napari-hessian-deconv.movie_2d
      title: Simulated dim movie
      python_name: napari_hessian_deconv.gui.plugin.samples:movie_2d
    - id: napari-hessian-deconv.colours_2d
      title: Simulated image in two colours
      python_name: napari_hessian_deconv.gui.plugin.samples:colours_2d
  widgets:
    - command: napari-hessian-deconv.dock
      display_name: Deconvolve
  menus:
    napari/layers/filter:
      - command: napari-hessian-deconv.dock
  readers:
    - command: napari-hessian-deconv.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.stk", "*.zarr",
         "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.ims", "*.oib", "*.oif", "*.ics", "*.ids",
         "*.nd", "*.h5", "*.hdf5", "*.hdf"]
  writers:
    - command: napari-hessian-deconv.write
      display_name: calibrated OME-TIFF, ImageJ TIFF or OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".tif", ".tiff", ".ome.zarr", ".zarr"]
  sample_data:
    - key: filaments-2d
      display_name: Filaments (2-D)
      command: napari-hessian-deconv.filaments_2d
    - key: filaments-3d
      display_name: Filaments (3-D)
      command: napari-hessian-deconv.filaments_3d
    - key: vesicles-2d
      display_name: Vesicles (2-D)
      command: napari-hessian-deconv.vesicles_2d
    - key: vesicles-3d
      display_name: Vesicles (3-D)
      command: napari-hessian-deconv.vesicles_3d
    - key: lattice-3d
      display_name: Stage-scanned light sheet (3-D)
      command: napari-hessian-deconv.lattice_3d
    - key: sted-2d
      display_name: STED (2-D)
      command: napari-hessian-deconv.sted_2d
    - key: movie-2d
      display_name: A dim movie (2-D)
      command: napari-hessian-deconv.movie_2d
    - key: colours-2d
      display_name: Two colours, with beads and controls (2-D)
      command: napari-hessian-deconv.colours_2d
