from scripts.reference import contents

for path, text in contents().items():
    path.write_text(text)
