# What the paragraph on the method cites, and for which filter classes.
servadio:
  filters: [SPF1, SPF2, SISEKF, SISUKF, SISGSF, MCFPF]
  text: >-
    S. Servadio, Likelihood scouting via map inversion for a posterior-sampled particle filter,
    arXiv:2408.10454, 2024.
gordon:
  filters: [BPF]
  text: >-
    N. J. Gordon, D. J. Salmond and A. F. M. Smith, Novel approach to nonlinear/non-Gaussian
    Bayesian state estimation, IEE Proceedings F 140(2), 1993.
pitt:
  filters: [APF]
  text: >-
    M. K. Pitt and N. Shephard, Filtering via simulation: auxiliary particle filters, Journal of
    the American Statistical Association 94(446), 1999.
arulampalam:
  filters: [RPF, LPF]
  text: >-
    M. S. Arulampalam, S. Maskell, N. Gordon and T. Clapp, A tutorial on particle filters for
    online nonlinear/non-Gaussian Bayesian tracking, IEEE Transactions on Signal Processing 50(2),
    2002.
kotecha:
  filters: [GPF]
  text: >-
    J. H. Kotecha and P. M. Djurić, Gaussian particle filtering, IEEE Transactions on Signal
    Processing 51(10), 2003.
jazwinski:
  filters: [EKF, IEKF]
  text: >-
    A. H. Jazwinski, Stochastic Processes and Filtering Theory, Academic Press, 1970.
julier:
  filters: [UKF]
  text: >-
    S. J. Julier and J. K. Uhlmann, Unscented filtering and nonlinear estimation, Proceedings of
    the IEEE 92(3), 2004.
alspach:
  filters: [GSF]
  text: >-
    D. L. Alspach and H. W. Sorenson, Nonlinear Bayesian estimation using Gaussian sum
    approximations, IEEE Transactions on Automatic Control 17(4), 1972.
bucy:
  filters: [Grid]
  text: >-
    R. S. Bucy and K. D. Senne, Digital synthesis of non-linear filters, Automatica 7(3), 1971.
arasaratnam:
  filters: [CKF]
  text: >-
    I. Arasaratnam and S. Haykin, Cubature Kalman filters, IEEE Transactions on Automatic Control
    54(6), 2009.
burgers:
  filters: [EnKF]
  text: >-
    G. Burgers, P. J. van Leeuwen and G. Evensen, Analysis scheme in the ensemble Kalman filter,
    Monthly Weather Review 126(6), 1998.
bishop:
  filters: [ETKF]
  text: >-
    C. H. Bishop, B. J. Etherton and S. J. Majumdar, Adaptive sampling with the ensemble transform
    Kalman filter. Part I, Monthly Weather Review 129(3), 2001.
anderson:
  filters: [EnGMF]
  text: >-
    J. L. Anderson and S. L. Anderson, A Monte Carlo implementation of the nonlinear filtering
    problem to produce ensemble assimilations and forecasts, Monthly Weather Review 127(12), 1999.
li:
  filters: [PFPF]
  text: >-
    Y. Li and M. Coates, Particle filtering with invertible particle flow, IEEE Transactions on
    Signal Processing 65(15), 2017.
herbst:
  filters: [TPF]
  text: >-
    E. Herbst and F. Schorfheide, Tempered particle filtering, Journal of Econometrics 210(1),
    2019.
gerber:
  filters: [SQMC]
  text: >-
    M. Gerber and N. Chopin, Sequential quasi Monte Carlo, Journal of the Royal Statistical
    Society B 77(3), 2015.
gneiting:
  text: >-
    T. Gneiting and A. E. Raftery, Strictly proper scoring rules, prediction, and estimation,
    Journal of the American Statistical Association 102(477), 2007.
efron:
  text: >-
    B. Efron, Better bootstrap confidence intervals, Journal of the American Statistical
    Association 82(397), 1987.
tichavsky:
  text: >-
    P. Tichavský, C. H. Muravchik and A. Nehorai, Posterior Cramér-Rao bounds for discrete-time
    nonlinear filtering, IEEE Transactions on Signal Processing 46(5), 1998.
gill:
  text: >-
    R. D. Gill and B. Y. Levit, Applications of the van Trees inequality: a Bayesian Cramér-Rao
    bound, Bernoulli 1(1/2), 1995.
spf:
  filters: [SPFX]
  text: >-
    The spf developers, spf: the Scout Particle Filter and a Monte Carlo pipeline that compares
    filters, software.
