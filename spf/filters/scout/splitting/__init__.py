"""Automatic domain splitting for SPF-1 and SPF-2.

The belief is a weighted sum of Gaussian subdomains. One is split where the truncation error of a
map over it passes a tolerance (Wittig et al., 2015). A Gaussian passes unchanged only through the
first order of a map, so all the higher terms count as that error (Losacco, Fossà and Armellin,
2024).

- `subdomains`: how they are split and merged. Begin here.
- `truncation`: a map's truncation error over a subdomain, and the direction to split along.
- `prediction`: the image of one subdomain under the dynamics.
- `update`: its image under a measurement, from its own inverse map and scouts.
- `particles`: the particles of each subdomain, and the subdomains that they hand on.
"""
