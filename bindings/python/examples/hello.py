import crossmem

print(crossmem.Client("shout").call(b"hello").decode())
