"""Deblur every image layer of a viewer, and save the results with their calibration and record."""

from napari.components import ViewerModel
from npe2 import PluginManager
from skimage import data

from napari_dprior import deblur_layer

# In napari's console `viewer` already exists, with its plugins. The model alone needs no screen.
viewer = ViewerModel()
PluginManager.instance().discover()
viewer.add_image(data.clock(), name="clock", scale=(0.5, 0.5), units="mm")
viewer.add_image(data.coins(), name="coins", scale=(0.2, 0.2), units="mm")

for source in list(viewer.layers):
    latent, kernel, activation = (
        viewer.add_image(pixels, **keywords) for pixels, keywords, _ in deblur_layer(source)
    )
    latent.save(f"{latent.name}.ome.tif", plugin="napari-dprior")
    print(f"{source.name}: {latent.metadata['dprior']['verdict']}")
