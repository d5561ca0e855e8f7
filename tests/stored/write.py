"""Store the models that the current format lacks. Existing files are never replaced."""

import json
import pickle

from skls._base._persistence import FORMAT_VERSION

from .models import HERE, MODELS, fit, results

if __name__ == "__main__":
    folder = HERE / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in MODELS:
        path = folder / f"{name}.pickle"
        if not path.exists():
            model = fit(name)
            expected = {key: value.tolist() for key, value in results(name, model).items()}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
            path.write_bytes(pickle.dumps(model, protocol=4))
            print(f"Wrote {path.name}")
