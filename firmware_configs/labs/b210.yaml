# Three USRP B210s on one host, two antennas each. `uhd_find_devices` prints their serial numbers.
# Before the first run: check each uri, make bands_hz the band that you may use, and run `testbed doctor`.
# The ceilings keep a receiver under -15 dBm even on a bare cable. Raise them as the lab guide describes.
# `testbed init sim` writes a file that explains every setting.

backend: soapy
trials: 5

radio:
  frequency_hz: 2.44 GHz
  sample_rate_hz: 2.5 MHz

sync:
  max_offset_ppm: 10   # each B210's oscillator is within about 2 ppm

design:
  streams: 2
  methods: [pdd, unaware]

nodes:
  source:
    uri: driver=uhd,type=b200,serial=SOURCE_SERIAL
    antennas: 2
    max_tx_gain_db: -35
    tx_gain_db: -40
    bands_hz: [[2.4 GHz, 2.4835 GHz]]
    soapy:
      clock_source: internal   # external, with a shared 10 MHz reference
  relay:
    uri: driver=uhd,type=b200,serial=RELAY_SERIAL
    antennas: 2
    max_tx_gain_db: -35
    tx_gain_db: -40
    bands_hz: [[2.4 GHz, 2.4835 GHz]]
    soapy:
      clock_source: internal   # external, with a shared 10 MHz reference
  destination:
    uri: driver=uhd,type=b200,serial=DESTINATION_SERIAL
    antennas: 2
    soapy:
      clock_source: internal   # external, with a shared 10 MHz reference
