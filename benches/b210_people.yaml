# Simulated. Three B210s in an office where people sit and work.
# `testbed init sim` writes a file that explains every setting.

nodes:
  source:
    tx_gain_db: -10   # a power limit of -10 dBm
  relay:
    tx_gain_db: -10

sim:
  profile: usrp
  antennas: 2
  noise_dbm: -100
  gain_sr_db: -55
  gain_rd_db: -55
  gain_sd_db: -90
  gain_rr_db: -40
  room:
    delay_spread_ns: 30
    moving_db: -28
    loop_moving_db: -48
    doppler_hz: 3
