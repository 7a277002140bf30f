name: napari-dhmm
display_name: DHMM looping kinetics
visibility: public
categories: ["Measurement", "IO", "Visualization", "Acquisition"]
contributions:
  commands:
    - id: napari-dhmm.read
      title: Open a tethered particle movie, track table, result or study
      python_name: napari_dhmm.gui.reader:get_reader
    - id: napari-dhmm.sample
      title: Simulated DNA looping movie
      python_name: napari_dhmm.gui.reader:open_sample
    - id: napari-dhmm.track
      title: Track beads
      python_name: napari_dhmm.gui.track.dock:TrackDock
    - id: napari-dhmm.fit
      title: Fit and decode the DHMM
      python_name: napari_dhmm.gui.fit.dock:FitDock
    - id: napari-dhmm.time
      title: Plots in time
      python_name: napari_dhmm.gui.fit.time_dock:TimeDock
    - id: napari-dhmm.study
      title: Compare the conditions of a study
      python_name: napari_dhmm.gui.study.dock:StudyDock
    - id: napari-dhmm.live
      title: Looping state while recording
      python_name: napari_dhmm.gui.live.dock:LiveDock
  readers:
    - command: napari-dhmm.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.avi", "*.mov", "*.mp4", "*.m4v", "*.mkv", "*.dv", "*.mpg", "*.mpeg",
         "*.nd2", "*.seq", "*.mat", "*.xlsx", "*.txt", "*.tsv", "*.csv", "*.gz", "*.dat", "*.npy", "*run.json"]
  sample_data:
    - command: napari-dhmm.sample
      key: looping
      display_name: DNA looping, 20 minutes (simulated)
  widgets:
    - command: napari-dhmm.track
      display_name: Track
    - command: napari-dhmm.fit
      display_name: DHMM
    - command: napari-dhmm.time
      display_name: Time
    - command: napari-dhmm.study
      display_name: Study
    - command: napari-dhmm.live
      display_name: Live
