# Simulated. Three B210s at 20 MS/s, where an office's echoes need many sub-bands.
# `testbed init sim` writes a file that explains every setting.

radio:
  sample_rate_hz: 20 MHz

nodes:
  source:
    tx_gain_db: -10   # a power limit of -10 dBm
  relay:
    tx_gain_db: -10

sim:
  profile: usrp
  antennas: 2
  noise_dbm: -95
  gain_sr_db: -55
  gain_rd_db: -55
  gain_sd_db: -90
  gain_rr_db: -45
  room:
    delay_spread_ns: 50
