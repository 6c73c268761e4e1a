"""A USRP B210 as its USB cable shows it, for UHD's own driver to run over a stand-in for libusb.

It follows UHD 4.3: the FX3's firmware, the FPGA's Verilog, and the driver's use of the AD9361.
"""
