# Simulated. Three stock Plutos with 10 m in each hop. A circulator gives the relay 20 dB of isolation.
# `testbed init sim` writes a file that explains every setting.

nodes:
  source:
    tx_gain_db: -2   # a power limit of -10 dBm
  relay:
    tx_gain_db: -2

sim:
  profile: pluto
  antennas: 1
  noise_dbm: -100
  gain_sr_db: -65
  gain_rd_db: -65
  gain_sd_db: -95
  gain_rr_db: -20
  room:
    delay_spread_ns: 30
    rician_k_db: 3
