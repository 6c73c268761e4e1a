"""The `soapy` driver: USRPs and other radios through SoapySDR."""
