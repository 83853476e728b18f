import crossmem

crossmem.Target("shout").serve(lambda request: bytes(request).upper())
