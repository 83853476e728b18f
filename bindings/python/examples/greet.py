import crossmem

greeter = crossmem.Client("greeter", codec="msgpack", type="Greeter/1")
print(greeter.call({"name": "Python", "times": 2}))
